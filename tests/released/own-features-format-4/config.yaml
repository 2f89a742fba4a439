format_version: 4
name: morphology-RandomForestClassifier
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
  - II
  - V2
  frank: measured
  highpass_hz: null
  lowpass_hz: null
  normalize: none
  beats: single
  max_beats: null
  any_leads: false
  strip_seconds: 10.0
  strip_fs: 100.0
features:
  name: own_code.qrs_energy
transforms: []
selection:
  ranking: none
  detection_keep: null
  localization_keep: null
  max_correlation: 0.9
model:
  name: sklearn.ensemble.RandomForestClassifier
  init_args:
    n_estimators: 5
    max_depth: 3
  scaling: standard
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
  single_beats: 0.0
  gain: 0.0
  lead_gain: 0.0
  lead_dropout: 0.0
  lead_mixing: 0.0
  shift_ms: 0.0
  stretch: 0.0
  wander: 0.0
  noise: 0.0
  lead_subsets: 0.0
  injury: 0.0
  mixup: 0.0
  transforms: []
trainer:
  max_epochs: 2
  batch_size: 32
  learning_rate: 0.001
  weight_decay: 0.0
  schedule: one-cycle
  optimizer: null
  scheduler: null
  loss: null
  class_weighting: 1.0
  side_task: 0.0
  site_task: 0.0
  finding_task: 0.0
  soft_labels: 0.0
  warm_start: false
  multi_site: true
  localization_epochs: null
  localization_learning_rate: null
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
  precision: auto
  prepare_on: auto
  num_workers: auto
  compile: false
calibration:
  method: platt
  sensitivity: 0.9
  site_balance: 0.0
