# With data, the keys of fedsim train say how many users and trained values there are.
defaults:
  - fedsim_plan_schema
  - fedsim_launch
  - mechanism: fastprojunit_corr
  - partition: iid
  - task: classification
  - model: paper_cnn
  - optimizer: sgd
  - data: mnist
  - _self_
  - override hydra/job_logging: none

epsilon: null
nodes: 10
