# The pretrained 12-lead model: residual networks on the median beat, in mV, at 125 Hz.
format_version: 1
preprocess: {highpass_hz: 0.5, lowpass_hz: 40, beats: median}
features: {name: waveform, step: 8}
model: {name: resnet, members: 3}
augment: {single_beats: 1.0, gain: 0.1, lead_gain: 0.05, shift_ms: 16, stretch: 0.04, wander: 0.02}
trainer:
  max_epochs: 18
  batch_size: 128
  learning_rate: 0.008
  weight_decay: 0.2
  class_weighting: 0
  soft_labels: 0.5
  side_task: 30
  site_task: 1.2
  warm_start: true
  multi_site: false
  localization_epochs: 18
  localization_learning_rate: 0.002
calibration: {site_balance: 0.2}
