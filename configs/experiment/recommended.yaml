# @package _global_
defaults:
  - override /optimizer: lagda

preset: recommended
d_steps: 1
lr: 3e-3
ema_decay: ${fogda.decay:${iterations},50}
