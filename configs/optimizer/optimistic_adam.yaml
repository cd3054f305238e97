# @package _global_
# Optimistic Adam, which is fOGDA-VI with α = ∞.
lr: 1e-4
optimizer:
  name: optimistic_adam
  player: optimistic_adam
  lookahead: false
