# Q, ST and T amplitudes (Arif et al. 2012), with an MLP. A spline removes the baseline.
format_version: 1
preprocess: {highpass_hz: null}
features: {name: morphology}
model: {name: mlp}
trainer: {max_epochs: 30}
