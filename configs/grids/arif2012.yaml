# Arif, Malagore and Afsar 2012, by beat: ten random halves, with and without pruning.
- name: two classes
  config: morphology-paper
  settings:
    split.by: beat
    split.test_fraction: 0.499
    split.validation_fraction: 0.001
    calibration.method: none
    targets: [mi]
  grid:
    pruning:
      unpruned: {model.pruning: none}
      pruned: {model.pruning: arif-fayyaz}
    split.seed: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]
  published:
    unpruned:  # Table 2 and its text
      detection: {accuracy: 0.9996, sensitivity: 0.9997, specificity: 0.999}
    pruned:  # from the confusion matrix of Table 2
      detection: {accuracy: 0.9813, sensitivity: 0.9778, specificity: 0.9994, kept_share: 0.07}
- name: eleven classes
  config: morphology-paper
  settings:
    split.by: beat
    split.test_fraction: 0.499
    split.validation_fraction: 0.001
    calibration.method: none
    stages: single
    data.sites: ten
  grid:
    pruning:
      unpruned: {model.pruning: none}
      pruned: {model.pruning: arif-fayyaz}
    split.seed: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]
  published:
    unpruned:  # Tables 3 and 4
      cascade:
        accuracy: 0.988
        per_class:
          AMI: 0.995
          ALMI: 0.993
          ASMI: 0.992
          IMI: 0.9795
          ILMI: 0.9667
          IPMI: 0.9713
          IPLMI: 0.9633
          LMI: 1.0
          PMI: 0.9956
          PLMI: 0.998
          no MI: 0.9995
    pruned:  # Tables 5 and 6
      cascade:
        accuracy: 0.983
        kept_share: 0.3
        per_class:
          AMI: 0.986
          ALMI: 0.985
          ASMI: 0.968
          IMI: 0.9713
          ILMI: 0.96
          IPMI: 0.9712
          IPLMI: 0.933
          LMI: 1.0
          PMI: 0.9956
          PLMI: 0.993
          no MI: 0.9985
