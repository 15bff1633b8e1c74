# @package _global_
# A linear head on whitened features, with as many reports per user as help. Give encoder= and a budget.
# Tuned on held-out training data, which ε does not cover: see docs/encoders.md.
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

# 1 and independent under local trust, and where epsilon or noise_multiplier sets the noise.
epochs: ${unchosen:auto}
noise: ${unchosen:auto}
cohort: auto
clip: 1.0
optimizer:  # for a number of epochs; with auto, the recipe has its own
  lr: auto
  momentum: 0.0
  schedule: linear
  average: 0.0
