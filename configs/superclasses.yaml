# PTB-XL's five diagnostic superclasses, by the protocol of Strodthoff et al. 2021.
format_version: 4
targets:
  superclass: {kind: multilabel, classes: [NORM, MI, STTC, CD, HYP]}
  statements: {kind: multilabel, auxiliary: 6}
preprocess: {highpass_hz: 0.5, lowpass_hz: 40, beats: median}
features: {name: waveform, step: 8}
model: {name: resnet, members: 3}
augment: {single_beats: 1.0, gain: 0.05, lead_gain: 0.03, shift_ms: 16, stretch: 0.04, wander: 0.02}
trainer:
  max_epochs: 25
  batch_size: 128
  learning_rate: 0.008
  weight_decay: 0.2
  class_weighting: 0
