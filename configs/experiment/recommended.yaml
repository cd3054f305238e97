# @package _global_
# LA-GDA, with a learning rate from 5.1e-3 for a narrow DCGAN to the paper's 2e-4 for wide networks and your own.
# docs/study.md has the learning rates, and the evidence for each.
defaults:
  - override /optimizer: lagda

preset: recommended
d_steps: 1
lr: ${fogda.recommended_rate:${model.name},${model.g_width}}
ema_decay: ${fogda.decay:${iterations},12}
ema_slow_decay: ${fogda.decay:${iterations},12,${optimizer.lookahead_k}}
n: ${fogda.part:${iterations},500} # for optimizer=fogda
optimizer:
  lookahead_alpha: 0.75
