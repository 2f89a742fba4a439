format_version: 1
name: obwfb-paper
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
  frank: measured
  highpass_hz: 0.5
  lowpass_hz: null
  normalize: none
  beats: single
  max_beats: null
features:
  name: obwfb
  example: 1
  lengths: []
  regularity: []
  band_edges: []
  analysis_weights: []
  synthesis_weights: []
  levels: 5
  denoise: true
  fuzzy_dimension: 3
  fuzzy_width: 0.2
  higuchi_k: 15
selection:
  ranking: auto
  detection_keep: 18
  localization_keep: 18
  max_correlation: 0.9
model:
  name: knn
  k: 5
  scaling: standard
  pruning: none
  insertion_margin: 0.5
  max_rows: 50000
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
trainer:
  max_epochs: 2
  batch_size: 32
  learning_rate: 0.001
  weight_decay: 0.0
  schedule: one-cycle
  class_weighting: 1.0
  side_task: 0.0
  site_task: 0.0
  soft_labels: 0.0
  warm_start: false
  multi_site: true
  localization_epochs: null
  localization_learning_rate: null
  init_from: null
  seed: 0
  accelerator: auto
  devices: auto
  num_nodes: auto
  precision: auto
calibration:
  sensitivity: 0.9
  site_balance: 0.0
