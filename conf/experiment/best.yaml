# @package _global_
# The highest accuracy on the paper's budget: ten reports per user, at ε = 10 each.
# Tuned on held-out MNIST training data, which ε does not cover: see docs/scattering.md.
defaults:
  - override /model: scatter_linear

model:
  features:
    deskew: true
    components: 200
    norm: 30.0

epochs: 10
cohort: 600
clip: 1.0
optimizer:
  lr: 0.1
  momentum: 0.0
  schedule: constant
  average: 0.99
