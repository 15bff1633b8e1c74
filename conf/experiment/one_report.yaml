# @package _global_
# Each user reports once, so ε, which is 10 by default, is their total.
# Tuned on held-out MNIST training data, which ε does not cover: see docs/scattering.md.
defaults:
  - override /model: scatter_linear

model:
  features:
    deskew: true
    components: 100
    norm: 30.0

epochs: 1
cohort: 600
clip: 1.0
optimizer:
  lr: 0.3
  momentum: 0.0
  schedule: constant
  average: 0.0
