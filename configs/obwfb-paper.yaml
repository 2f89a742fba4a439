# Optimal filter-bank features of one lead with the KNN of Sharma et al. 2018.
format_version: 1
preprocess: {leads: [II], highpass_hz: 0.5}
features: {name: obwfb, example: 1, denoise: true}
selection: {ranking: auto, detection_keep: 18, localization_keep: 18}
model: {name: knn, k: 5}
