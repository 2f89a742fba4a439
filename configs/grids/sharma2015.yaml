# Sharma, Tripathy and Dandapat 2015, by beat: feature sets by classifiers, in five folds.
# They test as many healthy frames as MI frames, and we test all.
name: mees
config: mees-paper
settings:
  split.by: beat
  split.scheme: kfold
  split.k: 5
  calibration.method: none
grid:
  features:
    energy: {features.subset: energy, selection.ranking: none}
    eigenvalues: {features.subset: eigenvalues, selection.ranking: none}
    all: {selection.ranking: none}
    filtered: {selection.ranking: correlation}
  classifier:
    KNN: {model.name: knn, model.k: 5}
    linear SVM: {model.kernel: linear}
    RBF SVM: {model.kernel: rbf}
published:  # Tables II and VII
  energy, KNN:
    detection: {accuracy: 0.8437, sensitivity: 0.8492, specificity: 0.8387}
  energy, linear SVM:
    detection: {accuracy: 0.8602, sensitivity: 0.8579, specificity: 0.8627}
  energy, RBF SVM:
    detection: {accuracy: 0.9014, sensitivity: 0.8868, specificity: 0.9162}
    localization: {accuracy: 0.97}
  eigenvalues, KNN:
    detection: {accuracy: 0.8494, sensitivity: 0.8672, specificity: 0.8327}
  eigenvalues, linear SVM:
    detection: {accuracy: 0.7499, sensitivity: 0.748, specificity: 0.7538}
  eigenvalues, RBF SVM:
    detection: {accuracy: 0.8476, sensitivity: 0.8368, specificity: 0.8585}
    localization: {accuracy: 0.936}
  all, KNN:
    detection: {accuracy: 0.8228, sensitivity: 0.8198, specificity: 0.8232}
  all, linear SVM:
    detection: {accuracy: 0.8802, sensitivity: 0.8723, specificity: 0.8853}
    localization: {accuracy: 0.9138}
  all, RBF SVM:
    detection: {accuracy: 0.9615, sensitivity: 0.9549, specificity: 0.9682}
    localization: {accuracy: 0.9927}
  filtered, KNN:
    detection: {accuracy: 0.8523, sensitivity: 0.8501, specificity: 0.8576}
  filtered, linear SVM:
    detection: {accuracy: 0.8966, sensitivity: 0.8969, specificity: 0.8949}
    localization: {accuracy: 0.9332}
  filtered, RBF SVM:
    detection: {accuracy: 0.9683, sensitivity: 0.9723, specificity: 0.964}
    localization: {accuracy: 0.9966}
