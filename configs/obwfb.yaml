# Optimal filter-bank features of one lead (Sharma et al. 2018), with an MLP.
format_version: 1
preprocess: {leads: [II], highpass_hz: 0.5}
features: {name: obwfb, example: 1, denoise: true}
model: {name: mlp}
trainer: {max_epochs: 30}
