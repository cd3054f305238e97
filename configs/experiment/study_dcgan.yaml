# @package _global_
# A short run of a DCGAN of width 16 on your images.
defaults:
  - override /data: images
  - override /model: dcgan
  - override /metrics: efficientnet

preset: study_dcgan
iterations: 2000
batch_size: 32
d_steps: 1
# As in the paper, k ends at 500 and the EMA spans a fiftieth of the run.
n: 4
ema_decay: 0.975
model:
  g_width: 16
  d_width: 16
metrics:
  samples: 2000
