# Multiscale energies and eigenvalues with the SVM of Sharma et al. 2015.
format_version: 1
preprocess: {highpass_hz: 0.5}
features: {name: mees}
selection: {ranking: correlation, max_correlation: 0.9}
model: {name: svm, kernel: rbf, c: 30.0, sigma: 0.5, scaling: minmax}
