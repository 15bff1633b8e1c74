defaults:
  - fedsim_estimate_schema
  - fedsim_launch
  - mechanism: fastprojunit_corr
  - _self_
  - override hydra/job_logging: none

# 0 for synthetic vectors. For your own, null: noise from the operating system.
seed: ${null_if_set:${input},0}
