# The shipped 12-lead model: residual networks on the median beat, in mV, at 125 Hz.
format_version: 1
preprocess: {highpass_hz: 0.5, lowpass_hz: 40, beats: median}
features: {name: waveform, step: 8}
model: {name: resnet, members: 3}
augment: {single_beats: 1.0, gain: 0.1, lead_gain: 0.05, shift_ms: 16, stretch: 0.04, wander: 0.02}
trainer:
  max_epochs: 16
  batch_size: 128
  learning_rate: 0.004
  weight_decay: 0.05
  class_weighting: 0
  side_task: 10
  warm_start: true
  localization_epochs: 8
  localization_learning_rate: 0.002
calibration: {site_balance: 0.3}
