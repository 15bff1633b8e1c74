# @package _global_
# Tuned on held-out Shakespeare training data, which ε does not cover: see docs/data.md.
defaults:
  - override /task: next_token
  - override /model: transformer
  - override /optimizer: adam_decay

data:
  name: text

cohort: 100
