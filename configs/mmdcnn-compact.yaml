# The pretrained MMDCNN: the paper's MVMD input and convolutions, with a fourteenth of its weights.
format_version: 3
preprocess: {leads: [X, Y, Z], highpass_hz: 0.5, lowpass_hz: 40, beats: median}
features: {name: mvmd, exact: false}
model: {name: mmdcnn-compact}
augment:
  single_beats: 1.0
  gain: 0.1
  lead_gain: 0.05
  lead_mixing: 0.05
  shift_ms: 16
  stretch: 0.04
  wander: 0.02
  injury: 0.04
trainer:
  max_epochs: 40
  batch_size: 128
  learning_rate: 0.008
  weight_decay: 0.2
  class_weighting: 0
  soft_labels: 0.5
  side_task: 30
  site_task: 1.2
  finding_task: 4
  warm_start: true
  localization_epochs: 8
  localization_learning_rate: 0.001
calibration: {site_balance: 0.2}
