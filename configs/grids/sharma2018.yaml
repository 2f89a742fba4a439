# Sharma, Tan and Acharya 2018, by beat: their noisy set A and clean set B, in ten folds.
# The paper gives no settings for the classifiers of its Table 12, so these are our choice.
name: obwfb
config: obwfb-paper
settings:
  targets: [mi]
  split.by: beat
  split.scheme: kfold
  calibration.method: none
grid:
  data set:
    noisy: {features.denoise: false, preprocess.highpass_hz: null}
    clean: {features.denoise: true}
  classifier:
    KNN: {model.k: 5}
    tree:
      model.name: sklearn.tree.DecisionTreeClassifier
      model.init_args: {max_leaf_nodes: 101}
    quadratic SVM:
      model.name: sklearn.svm.SVC
      model.init_args: {kernel: poly, degree: 2, coef0: 1}
    cubic SVM:
      model.name: sklearn.svm.SVC
      model.init_args: {kernel: poly, degree: 3, coef0: 1}
    bagged trees:
      model.name: sklearn.ensemble.RandomForestClassifier
      model.init_args: {n_estimators: 30, max_features: null}
published:  # Table 12, unless stated
  noisy, KNN:  # Tables 10 and 11
    detection: {accuracy: 0.9962, sensitivity: 0.9976, specificity: 0.9912}
  noisy, tree:
    detection: {accuracy: 0.953}
  noisy, quadratic SVM:
    detection: {accuracy: 0.948}
  noisy, cubic SVM:
    detection: {accuracy: 0.991}
  noisy, bagged trees:
    detection: {accuracy: 0.991}
  clean, KNN:  # Tables 10 and 11
    detection: {accuracy: 0.9974, sensitivity: 0.9984, specificity: 0.9935}
  clean, tree:
    detection: {accuracy: 0.957}
  clean, quadratic SVM:
    detection: {accuracy: 0.968}
  clean, cubic SVM:
    detection: {accuracy: 0.993}
  clean, bagged trees:
    detection: {accuracy: 0.99}
