# Nonlinear measures of wavelet bands (Acharya et al. 2016), with an MLP.
format_version: 1
preprocess: {leads: [V5, V3], highpass_hz: 0.5}
features: {name: nonlinear, detection_lead: V5, localization_lead: V3}
model: {name: mlp}
trainer: {max_epochs: 30}
