# The same two-stage network on the A6, D6, D5 and D4 bands of the 12 leads.
format_version: 1
preprocess: {highpass_hz: 0.5, normalize: peak}
features: {name: wavelet}
model: {name: mmdcnn}
trainer: {max_epochs: 15, batch_size: 256, learning_rate: 0.001}
