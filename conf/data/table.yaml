# @package _global_
defaults:
  - override /task: classification
  - override /model: linear

data:
  name: table
