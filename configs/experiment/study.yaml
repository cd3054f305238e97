# @package _global_
# A short run of the narrow ResNet pair on your images, with proxy scores.
defaults:
  - override /data: images
  - override /model: small
  - override /metrics: proxy

preset: study
iterations: 3000
batch_size: 32
d_steps: 2
# As in the paper, the generator's k ends at 500 and the EMA spans about a fiftieth of the run.
n: 6
ema_decay: 0.983
checkpoint_every: 500
metrics:
  every: 500
  samples: 5000
  last_iterate: true
