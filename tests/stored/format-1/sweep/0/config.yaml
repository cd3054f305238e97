# For reading. A resumed run takes its settings from run.json and the command line.
alpha: 100.0
batch_size: 8
checkpoint_every: 1000
compile: false
d_steps: 2
data:
  name: images
  path: images.npz
  range: null
  size: 32
  skip_unreadable: false
ema_decay: 0.9999
iterations: 3
log_every: 50
lr: 0.001
lr_d: 0.001
lr_g: 0.001
metrics:
  batch_size: 250
  every: 3
  last_iterate: false
  name: none
  samples: 20
  weights: null
model:
  d_width: 2
  g_width: 2
  latent_dim: 2
  name: paper
n: 2
optimizer:
  betas:
  - 0.0
  - 0.9
  lookahead: true
  lookahead_alpha: 0.5
  lookahead_k: 2
  name: la_fogda
  player: fogda
preset: null
seed: 0
trainer:
  accelerator: cpu
  benchmark: true
  detect_anomaly: false
  deterministic: null
  devices: 1
  enable_progress_bar: true
  max_time: null
  num_nodes: 1
  precision: 32-true
  profiler: null
  strategy: auto
  sync_batchnorm: false
