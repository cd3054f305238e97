# @package _global_
# Digits in a few minutes on two CPU cores, with no download.
defaults:
  - override /data: digits
  - override /model: dcgan
  - override /metrics: efficientnet

preset: demo
conditional: ${fogda.equals:${data.name},digits} # other data may have no labels
iterations: 3000
batch_size: 32
d_steps: 1
lr: 1e-3
n: 6
schedule: linear
decay_start: 0.5
ema_decay: 0.99
checkpoint_every: 250
optimizer:
  betas: [0.5, 0.999] # the demo ends no better with the settings of fast.yaml: see docs/study.md
metrics:
  every: 1000
  samples: 1000
