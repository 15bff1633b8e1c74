# @package _global_
defaults:
  - override /model: cnn

data:
  name: images
