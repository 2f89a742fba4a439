format_version: 3
name: strip
stages: two
data:
  root: cohort
  controls: auto
  rate: 100
  folds: null
  sites: six
  cache: null
preprocess:
  leads:
  - II
  - V2
  frank: measured
  highpass_hz: 0.5
  lowpass_hz: 40.0
  normalize: none
  beats: strip
  max_beats: null
  any_leads: false
  strip_seconds: 3.5
  strip_fs: 100.0
features:
  name: waveform
  step: 1
selection:
  ranking: none
  detection_keep: null
  localization_keep: null
  max_correlation: 0.9
model:
  name: strip-resnet
  width: 2
  crop: 250
  dropout: 0.2
split:
  by: auto
  scheme: holdout
  k: 10
  test_fraction: 0.3
  validation_fraction: 0.1125
  train_folds: null
  validation_folds: null
  test_folds: null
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
trainer:
  max_epochs: 2
  batch_size: 32
  learning_rate: 0.006
  weight_decay: 0.1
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
  localization_epochs: 3
  localization_learning_rate: 0.001
  init_from: null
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
calibration:
  sensitivity: 0.9
  site_balance: 0.2
