# resnet1d_wang of the PTB-XL benchmark (Strodthoff et al. 2021), on ten seconds at 100 Hz.
format_version: 2
preprocess: {highpass_hz: 0.5, lowpass_hz: 40, beats: strip, strip_seconds: 10, strip_fs: 100}
features: {name: waveform}
model: {name: strip-resnet, dropout: 0.2}
trainer:
  max_epochs: 9
  batch_size: 64
  learning_rate: 0.006
  weight_decay: 0.1
  class_weighting: 0
  soft_labels: 0.5
  side_task: 30
  site_task: 1.2
  warm_start: true
  multi_site: false
  localization_epochs: 3
  localization_learning_rate: 0.001
calibration: {site_balance: 0.2}
