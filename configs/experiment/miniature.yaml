# @package _global_
# The paper's comparison at a size that a laptop finishes overnight: 3 methods × 5 seeds. See docs/study.md.
defaults:
  - override /metrics: efficientnet

preset: miniature
conditional: true
iterations: 6000
batch_size: 32
d_steps: 1
# Each method has its tuned settings, and fOGDA-VI's are those of fast.yaml. Any other optimizer gets LA-GDA's.
lr: "${fogda.choose:${optimizer.name}, {fogda: 1e-3, adam: 5e-4, other: 1.5e-3}}"
lr_d: "${fogda.rate_times:${lr}, ${fogda.choose:${optimizer.name}, {fogda: 2, adam: 3, other: 1}}}"
alpha: "${fogda.choose:${optimizer.name}, {fogda: 50, other: 100}}"
optimizer:
  betas: "${fogda.choose:${optimizer.name}, {fogda: [0.5, 0.9], other: [0.0, 0.9]}}"
  lookahead_alpha: 0.75
# As in the paper, k ends at 500 and the EMA spans a fiftieth of the run.
n: ${fogda.part:${iterations},500}
ema_decay: ${fogda.decay:${iterations},50}
checkpoint_every: 500
model:
  g_width: 32
  d_width: 32
metrics:
  every: ${fogda.part:${iterations},12}
  samples: 2000
  last_iterate: true

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 0,1,2,3,4
      optimizer: fogda,lagda,adam
