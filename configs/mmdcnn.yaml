# The two-stage MMDCNN on MVMD modes of the VCG (Karhade et al. 2021).
format_version: 2
preprocess: {leads: [X, Y, Z], highpass_hz: 0.5, normalize: peak}
features: {name: mvmd, exact: false}
model: {name: mmdcnn}
trainer: {max_epochs: 15, batch_size: 256, learning_rate: 0.001}
