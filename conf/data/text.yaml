# @package _global_
defaults:
  - override /task: next_token
  - override /model: transformer

data:
  name: text
