defaults:
  - fedsim_estimate_schema
  - fedsim_launch
  - mechanism: fastprojunit_corr
  - _self_
  - override hydra/job_logging: none

# 0 for synthetic vectors. For your own, null: noise from the operating system.
seed: ${null_if_set:${input},0}
# 10, unless total_epsilon or noise_multiplier sets the noise.
epsilon: ${null_if_set:${total_epsilon},${null_if_set:${noise_multiplier},10.0}}
