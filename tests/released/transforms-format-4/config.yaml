format_version: 4
name: resnet-vcg
stages: two
targets:
  mi: {}
data:
  columns: {}
  file_pattern: null
  fs: null
  units: null
  leads: null
  table_rules: 2
  root: table.csv
  controls: auto
  rate: 100
  folds: null
  sites: six
  cache: null
  subgroups: []
  covariates:
  - age
  - sex
preprocess:
  leads:
  - X
  - Y
  - Z
  frank: measured
  highpass_hz: 0.5
  lowpass_hz: 40.0
  normalize: none
  beats: median
  max_beats: null
  any_leads: false
  strip_seconds: 10.0
  strip_fs: 100.0
features:
  name: waveform
  step: 8
transforms:
- class_path: mi_dl.transforms.ZScore
  init_args: {}
selection:
  ranking: none
  detection_keep: null
  localization_keep: null
  max_correlation: 0.9
model:
  name: resnet
  widths:
  - 4
  - 4
  kernel: 5
  dropout: 0.2
  members: 1
  extra_leads: 0
split:
  by: auto
  scheme: holdout
  k: 10
  test_fraction: 0.3
  validation_fraction: 0.1125
  train_folds: null
  validation_folds: null
  test_folds: null
  groups: null
  join_copies: true
  seed: 0
augment:
  single_beats: 1.0
  gain: 0.1
  lead_gain: 0.05
  lead_dropout: 0.0
  lead_mixing: 0.0
  shift_ms: 16.0
  stretch: 0.04
  wander: 0.02
  noise: 0.0
  lead_subsets: 0.0
  injury: 0.0
  mixup: 0.0
  transforms: []
trainer:
  max_epochs: 4
  batch_size: 4
  learning_rate: 0.008
  weight_decay: 0.2
  schedule: one-cycle
  optimizer: null
  scheduler: null
  loss: null
  class_weighting: 0.0
  side_task: 30.0
  site_task: 1.2
  finding_task: 0.0
  soft_labels: 0.5
  warm_start: true
  multi_site: false
  localization_epochs: 18
  localization_learning_rate: 0.002
  init_from: null
  retain: true
  freeze: []
  unfreeze_epoch: null
  gradient_clip_val: null
  accumulate_grad_batches: 1
  monitor: validation_loss
  patience: null
  keep: last
  checkpoint_steps: null
  checkpoint_minutes: null
  callbacks: []
  loggers: []
  fast_dev_run: false
  seed: 0
  accelerator: auto
  devices: auto
  gpus: null
  num_nodes: auto
  precision: 32-true
  prepare_on: auto
  num_workers: auto
  compile: false
calibration:
  method: platt
  sensitivity: 0.9
  site_balance: 0.2
