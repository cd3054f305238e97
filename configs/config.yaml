# The paper's run. docs/reference.md describes every key.
defaults:
  - _self_
  - optimizer: fogda
  - loss: hinge
  - data: cifar10
  - model: paper
  - metrics: inception
  - experiment: null
  - cluster: null
  - override hydra/job_logging: none

iterations: 500000
batch_size: 128
d_steps: 5
accumulate: 1
clip: null
seed: 0

alpha: 100
n: 1000
lr: ??? # set by the optimizer
lr_g: ${lr}
lr_d: ${lr}
schedule: constant
decay_start: 0
ema_decay: 0.9999
ema_slow_decay: null

conditional: false
augment: []
sample_range: [-1, 1]
init_from: null

compile: false
checkpoint_every: 1000
keep_every: null
log_every: 50
logger: tensorboard
out_dir: runs/${now:%Y-%m-%d_%H-%M-%S}
resume: null
preset: null

optimizer:
  betas: [0.0, 0.9]
  lookahead_k: 5
  lookahead_alpha: 0.5
  lookahead_outer_k: null

loss:
  r1: 0
  r2: 0
  gp: 0

data:
  path: null
  size: 32
  range: null
  skip_unreadable: false
  decoder: 2

model:
  latent_dim: 128
  g_width: ???
  d_width: ???
  generator:
    _target_: null
  discriminator:
    _target_: null

metrics:
  extra: []
  every: 10000
  samples: 50000
  real_samples: null
  batch_size: 250
  weights: null
  last_iterate: false

trainer:
  accelerator: auto
  devices: 1
  num_nodes: 1
  precision: 32-true
  strategy: auto
  sync_batchnorm: false
  benchmark: true
  deterministic: null
  detect_anomaly: false
  max_time: null
  profiler: null
  enable_progress_bar: true

# The package makes the run's folder itself, after it has checked that nothing would be overwritten.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${out_dir}
    subdir: ${hydra.job.num}
  job:
    chdir: false
  callbacks:
    check_sweep:
      _target_: fogda_torch.cli._hydra.CheckSweep
  help:
    app_name: fogda-train
    header: Train a GAN. Choose from the groups as group=option, and set the rest as key=value.
    footer: Add -m to sweep over comma-separated values.
