# The keys, their types and their defaults are in experiments/settings.py.
defaults:
  - fedsim_train_schema
  - fedsim_launch
  - mechanism: fastprojunit_corr
  - partition: iid
  - task: classification
  - model: paper_cnn
  - optimizer: sgd
  - engine: local
  - data: mnist  # last, so that a kind of data can choose its task, model and optimiser
  - _self_
  - override hydra/job_logging: none

# 10, unless total_epsilon or noise_multiplier sets the noise.
epsilon: ${null_if_set:${total_epsilon},${null_if_set:${noise_multiplier},10.0}}
nodes: ${nodes_for:${trust}}
seed: ${unchosen:0}  # a run on your own data warns of this seed, unless you give it
