# @package _global_
# Alternating Adam, with LA-GDA's learning rate.
lr: 2e-4
optimizer:
  name: adam
  player: adam
  lookahead: false
