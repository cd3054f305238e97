# @package _global_
# The best recipe of docs/study.md. Its rate was tuned on a DCGAN of width 16. Networks wider than 32, and your own,
# get the paper's rate, for which there is the only evidence.
defaults:
  - override /optimizer: lagda

preset: recommended
d_steps: 1
lr: ${fogda.if_narrow:${model.name},${model.g_width},5.1e-3,2e-4}
ema_decay: ${fogda.decay:${iterations},12}
ema_slow_decay: ${fogda.decay:${iterations},12,${optimizer.lookahead_k}}
n: ${fogda.part:${iterations},500} # for optimizer=fogda
optimizer:
  lookahead_alpha: 0.75
