defaults:
  - fedsim_audit_schema
  - fedsim_launch
  - mechanism: fastprojunit_corr
  - _self_
  - override hydra/job_logging: none

# 10, unless total_epsilon or noise_multiplier sets the noise.
epsilon: ${null_if_set:${total_epsilon},${null_if_set:${noise_multiplier},10.0}}
