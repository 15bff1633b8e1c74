# @package _global_
# Tuned on held-out Adult and SST-2 training data, which ε does not cover: see docs/data.md.
defaults:
  - override /model: linear
  - override /optimizer: adam_decay

data:
  name: table

cohort: 200
