# @package _global_
# A linear head on whitened features, with one report per user. Give encoder= and a budget.
# Tuned on held-out MNIST and SST-2 training data, which ε does not cover: see docs/encoders.md.
defaults:
  - override /model: linear
  - override /optimizer: sgd

model:
  features:
    pca: 128
    whiten: 0.75
    clusters: 0.6
    public: 0.25
    norm: 4.0

epochs: 1
cohort: auto
clip: 1.0
optimizer:
  lr: auto
  momentum: 0.0
  schedule: linear
  average: 0.0
