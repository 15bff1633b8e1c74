# @package _global_
# A linear head on whitened features, with one report per user. Give encoder= and a budget.
# Tuned on held-out MNIST and SST-2 training data, which ε does not cover: see docs/encoders.md.
defaults:
  - override /model: linear
  - override /optimizer: sgd

model:
  features:
    pca: 200
    whiten: null  # the encoder's own
    clusters: 0.6
    public: 0.5
    norm: 4.0

epochs: 1
cohort: auto
clip: 1.0
optimizer:
  lr: auto
  momentum: 0.0
  schedule: linear
  average: 0.0
