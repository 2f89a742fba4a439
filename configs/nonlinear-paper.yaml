# Nonlinear measures of wavelet bands with the KNN of Acharya et al. 2016.
format_version: 1
preprocess: {leads: [V5, V3], highpass_hz: 0.5}
features: {name: nonlinear, detection_lead: V5, localization_lead: V3}
selection: {ranking: auto, detection_keep: 47, localization_keep: 25}
model: {name: knn, k: 5}
