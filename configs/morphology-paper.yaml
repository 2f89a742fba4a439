# Q, ST and T amplitudes with the pruned KNN of Arif et al. 2012. A spline removes the baseline.
format_version: 1
preprocess: {highpass_hz: null}
features: {name: morphology}
model: {name: knn, k: 3, pruning: arif-fayyaz}
