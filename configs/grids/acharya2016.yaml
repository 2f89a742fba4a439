# Acharya et al. 2016, by beat: each lead with the paper's number of features, in ten folds.
# The paper's best lead comes first, so that the others are paired with it.
- name: two classes
  config: nonlinear-paper
  settings:
    split.by: beat
    split.scheme: kfold
    calibration.method: none
    targets: [mi]
  grid:
    lead:
      V5: {preprocess.leads: [V5], selection.detection_keep: 47}
      I: {preprocess.leads: [I], selection.detection_keep: 52}
      II: {preprocess.leads: [II], selection.detection_keep: 48}
      III: {preprocess.leads: [III], selection.detection_keep: 28}
      aVR: {preprocess.leads: [aVR], selection.detection_keep: 45}
      aVL: {preprocess.leads: [aVL], selection.detection_keep: 55}
      aVF: {preprocess.leads: [aVF], selection.detection_keep: 35}
      V1: {preprocess.leads: [V1], selection.detection_keep: 49}
      V2: {preprocess.leads: [V2], selection.detection_keep: 57}
      V3: {preprocess.leads: [V3], selection.detection_keep: 61}
      V4: {preprocess.leads: [V4], selection.detection_keep: 51}
      V6: {preprocess.leads: [V6], selection.detection_keep: 37}
  published:  # Table 3
    V5:
      detection: {accuracy: 0.988, sensitivity: 0.9945, specificity: 0.9627}
    I:
      detection: {accuracy: 0.9719, sensitivity: 0.9871, specificity: 0.9139}
    II:
      detection: {accuracy: 0.9642, sensitivity: 0.9821, specificity: 0.896}
    III:
      detection: {accuracy: 0.9429, sensitivity: 0.9743, specificity: 0.8201}
    aVR:
      detection: {accuracy: 0.9666, sensitivity: 0.9875, specificity: 0.8865}
    aVL:
      detection: {accuracy: 0.9174, sensitivity: 0.9695, specificity: 0.7145}
    aVF:
      detection: {accuracy: 0.9227, sensitivity: 0.9705, specificity: 0.7338}
    V1:
      detection: {accuracy: 0.9298, sensitivity: 0.9682, specificity: 0.7832}
    V2:
      detection: {accuracy: 0.9412, sensitivity: 0.9769, specificity: 0.804}
    V3:
      detection: {accuracy: 0.9486, sensitivity: 0.9776, specificity: 0.8365}
    V4:
      detection: {accuracy: 0.9684, sensitivity: 0.9845, specificity: 0.9061}
    V6:
      detection: {accuracy: 0.987, sensitivity: 0.9939, specificity: 0.9598}
- name: eleven classes
  config: nonlinear-paper
  settings:
    split.by: beat
    split.scheme: kfold
    calibration.method: none
    stages: single
    data.sites: ten
  grid:
    lead:
      V3: {preprocess.leads: [V3], selection.localization_keep: 25}
      I: {preprocess.leads: [I], selection.localization_keep: 38}
      II: {preprocess.leads: [II], selection.localization_keep: 35}
      III: {preprocess.leads: [III], selection.localization_keep: 19}
      aVR: {preprocess.leads: [aVR], selection.localization_keep: 34}
      aVL: {preprocess.leads: [aVL], selection.localization_keep: 31}
      aVF: {preprocess.leads: [aVF], selection.localization_keep: 50}
      V1: {preprocess.leads: [V1], selection.localization_keep: 23}
      V2: {preprocess.leads: [V2], selection.localization_keep: 31}
      V4: {preprocess.leads: [V4], selection.localization_keep: 29}
      V5: {preprocess.leads: [V5], selection.localization_keep: 34}
      V6: {preprocess.leads: [V6], selection.localization_keep: 33}
  published:  # Table 4; by class, from the confusion matrix of Table 6
    V3:
      detection: {sensitivity: 0.9955, specificity: 0.9916}
      cascade:
        accuracy: 0.9874
        per_class:
          no MI: 0.9916
          AMI: 0.9768
          ALMI: 0.9905
          ASMI: 0.9907
          IMI: 0.9877
          ILMI: 0.9807
          IPMI: 0.9792
          IPLMI: 0.9793
          LMI: 1.0
          PMI: 0.9978
          PLMI: 0.9923
    I:
      detection: {sensitivity: 0.9928, specificity: 0.9722}
      cascade: {accuracy: 0.9625}
    II:
      detection: {sensitivity: 0.9897, specificity: 0.976}
      cascade: {accuracy: 0.9355}
    III:
      detection: {sensitivity: 0.9773, specificity: 0.9177}
      cascade: {accuracy: 0.8693}
    aVR:
      detection: {sensitivity: 0.9929, specificity: 0.9671}
      cascade: {accuracy: 0.9423}
    aVL:
      detection: {sensitivity: 0.9886, specificity: 0.9472}
      cascade: {accuracy: 0.9364}
    aVF:
      detection: {sensitivity: 0.9779, specificity: 0.9327}
      cascade: {accuracy: 0.8793}
    V1:
      detection: {sensitivity: 0.9946, specificity: 0.9901}
      cascade: {accuracy: 0.9775}
    V2:
      detection: {sensitivity: 0.9938, specificity: 0.9782}
      cascade: {accuracy: 0.9755}
    V4:
      detection: {sensitivity: 0.9924, specificity: 0.9808}
      cascade: {accuracy: 0.9688}
    V5:
      detection: {sensitivity: 0.9969, specificity: 0.9858}
      cascade: {accuracy: 0.9627}
    V6:
      detection: {sensitivity: 0.9922, specificity: 0.9718}
      cascade: {accuracy: 0.9365}
