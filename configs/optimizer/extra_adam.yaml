# @package _global_
# Extragradient over Adam. Each step takes two gradients.
lr: 2e-4
optimizer:
  name: extra_adam
  player: extra_adam
  lookahead: false
