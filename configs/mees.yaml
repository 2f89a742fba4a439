# Multiscale energies and eigenvalues (Sharma et al. 2015), with an MLP.
format_version: 1
preprocess: {highpass_hz: 0.5}
features: {name: mees, log: true}
model: {name: mlp}
trainer: {max_epochs: 30}
