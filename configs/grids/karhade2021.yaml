# Karhade et al. 2021, by beat: five hold-outs of each variant, and 10-fold cross-validation.
# Their sensitivity takes healthy as the positive class, and ours MI.
- name: hold-out
  config: mmdcnn
  settings:
    split.by: beat
    calibration.method: none
    trainer.class_weighting: 0
  grid:
    variant:
      no high-pass: {preprocess.highpass_hz: null}
      modes 1-2: {preprocess.highpass_hz: null, features.keep_modes: 2}
      high-pass: {preprocess.highpass_hz: 0.5}
      seven classes: {preprocess.highpass_hz: null, stages: single}
    split.seed: [0, 1, 2, 3, 4]
  published:
    no high-pass:  # Tables 3 and 7
      detection: {accuracy: 0.9958, sensitivity: 0.9918, specificity: 0.9987, kappa: 0.99}
      localization:
        accuracy: 0.9877
        kappa: 0.982
        per_class: {AMI: 0.9979, ALMI: 0.9964, ASMI: 0.9438, IMI: 0.9953, ILMI: 0.9966, IPLMI: 0.9966}
    modes 1-2:  # Tables 9 and 10
      detection: {accuracy: 0.9958, sensitivity: 0.9917, specificity: 0.9986, kappa: 0.991}
      localization:
        accuracy: 0.9837
        kappa: 0.976
        per_class: {AMI: 1.0, ALMI: 0.9917, ASMI: 0.9309, IMI: 0.993, ILMI: 0.995, IPLMI: 0.9925}
    high-pass:  # Tables 9 and 10
      detection: {accuracy: 0.9992, sensitivity: 0.9984, specificity: 1.0, kappa: 0.998}
      localization:
        accuracy: 0.9944
        kappa: 0.992
        per_class: {AMI: 1.0, ALMI: 0.9855, ASMI: 0.9926, IMI: 1.0, ILMI: 0.9986, IPLMI: 0.9845}
    seven classes:  # Table 11
      cascade:
        accuracy: 0.8148
        kappa: 0.777
        per_class: {no MI: 0.6987, AMI: 0.9946, ALMI: 0.8322, ASMI: 0.9963, IMI: 0.8261, ILMI: 0.9844, IPLMI: 0.4103}
- name: 10-fold
  config: mmdcnn
  settings:
    split.by: beat
    calibration.method: none
    trainer.class_weighting: 0
    split.scheme: kfold
    preprocess.highpass_hz: null
  published:
    10-fold:  # Tables 5 and 8
      detection: {accuracy: 0.9993, sensitivity: 0.9993, specificity: 0.9994, kappa: 0.998}
      localization:
        accuracy: 0.9937
        kappa: 0.989
        per_class: {AMI: 0.9981, ALMI: 0.9819, ASMI: 0.9872, IMI: 0.9949, ILMI: 0.9957, IPLMI: 0.9918}
