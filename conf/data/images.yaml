# @package _global_
defaults:
  - override /task: classification
  - override /model: cnn

data:
  name: images
