# The paper's network and MVMD input, on the median beat in mV, with augmentation and acute injury.
format_version: 2
preprocess: {leads: [X, Y, Z], highpass_hz: 0.5, lowpass_hz: 40, beats: median}
features: {name: mvmd, exact: false}
model: {name: mmdcnn}
augment: {gain: 0.1, lead_gain: 0.05, lead_mixing: 0.05, shift_ms: 16, stretch: 0.04, injury: 0.04}
trainer:
  max_epochs: 20
  batch_size: 128
  learning_rate: 0.002
  weight_decay: 0.2
  class_weighting: 0
  soft_labels: 0.5
  side_task: 30
  site_task: 1.2
  finding_task: 4
  warm_start: true
  multi_site: false
  localization_epochs: 6
  localization_learning_rate: 0.0003
