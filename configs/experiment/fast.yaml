# @package _global_
# The best recipe with fOGDA-VI over Adam. docs/study.md has the learning rates, and the evidence for each.
defaults:
  - override /optimizer: fogda

preset: fast
d_steps: 1
lr: ${fogda.if_narrow:${model.name},${model.g_width},1e-3,1e-4}
lr_d: ${fogda.rate_times:${lr},2}
alpha: 50
optimizer:
  betas: [0.5, 0.9]
# As in the paper, k ends at 500 and the EMA spans a fiftieth of the run.
n: ${fogda.part:${iterations},500}
ema_decay: ${fogda.decay:${iterations},50}
