# @package _global_
# The best recipe of docs/study.md. Its rate was tuned on a DCGAN of width 16; try lower ones for wider networks.
defaults:
  - override /optimizer: lagda

preset: recommended
d_steps: 1
lr: 5.1e-3
ema_decay: ${fogda.decay:${iterations},12}
n: ${fogda.part:${iterations},500} # for optimizer=fogda
optimizer:
  lookahead_alpha: 0.75
