# To repeat the run: fogda-train --config-path THIS_FOLDER --config-name config
# A resumed run takes its settings from run.json and the command line.
accumulate: 1
alpha: 100.0
augment: []
batch_size: 8
checkpoint_every: 1000
clip: null
compile: false
conditional: false
d_steps: 2
data:
  decoder: 2
  name: images
  path: images.npz
  range: null
  size: 32
  skip_unreadable: false
decay_start: 0.0
ema_decay: 0.9999
ema_slow_decay: null
init_from: null
iterations: 3
keep_every: null
log_every: 50
logger: tensorboard
loss:
  gp: 0.0
  name: hinge
  r1: 0.0
  r2: 0.0
lr: 0.001
lr_d: 0.001
lr_g: 0.001
metrics:
  batch_size: 250
  every: 10000
  extra: []
  last_iterate: false
  name: none
  real_samples: null
  samples: 50000
  weights: null
model:
  d_width: 2
  discriminator:
    _target_: null
  g_width: 2
  generator:
    _target_: null
  latent_dim: 2
  name: paper
n: 2
optimizer:
  betas:
  - 0.0
  - 0.9
  lookahead: false
  lookahead_alpha: 0.5
  lookahead_k: 5
  lookahead_outer_k: null
  name: fogda
  player: fogda
preset: null
sample_range:
- -1.0
- 1.0
schedule: constant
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
