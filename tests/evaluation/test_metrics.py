import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics as sk

from mi_dl.evaluation.cases import Cases
from mi_dl.evaluation.metrics import (
    calibration_error,
    confusion_metrics,
    metrics_of,
)

BINARY = ("healthy", "MI")


def test_karhade_2021_table_4():
    result = confusion_metrics([[978, 1], [1, 1390]], BINARY)
    assert result["accuracy"] == pytest.approx(0.999, abs=5e-4)
    assert result["kappa"] == pytest.approx(0.998, abs=5e-4)
    # The paper takes healthy as the positive class and cuts its figures off unrounded.
    assert result["specificity"] == pytest.approx(0.9989, abs=1e-4)
    assert result["sensitivity"] == pytest.approx(0.9992, abs=1e-4)


def test_sharma_2015_table_v():
    confusion = np.diag([121, 119, 121, 121, 121, 120])
    confusion[1, 0] = confusion[1, 5] = confusion[5, 3] = 1
    result = confusion_metrics(confusion, ["AMI", "ALMI", "ASMI", "IMI", "ILMI", "IPLMI"])
    assert result["accuracy"] == pytest.approx(0.9958, abs=1e-4)
    assert result["per_class"]["ALMI"]["accuracy"] == pytest.approx(119 / 121)


def test_arif_2012_table_2():
    result = confusion_metrics([[1599, 1], [3, 8477]], BINARY)
    assert result["sensitivity"] == pytest.approx(0.9997, abs=1e-4)
    assert result["specificity"] == pytest.approx(0.999, abs=5e-4)


@given(seed=st.integers(0, 10_000), n_classes=st.integers(2, 7))
def test_random_cases_agree_with_scikit_learn(seed, n_classes):
    rng = np.random.default_rng(seed)
    actual = np.concatenate([np.arange(n_classes), rng.integers(n_classes, size=30)])
    counts = rng.integers(1, 4, size=(len(actual), n_classes))  # so that scores tie
    probabilities = counts / counts.sum(axis=1, keepdims=True)
    predicted = probabilities.argmax(axis=1)
    cases = Cases(actual, predicted, probabilities, np.arange(len(actual)), n_classes == 2)
    result = metrics_of(cases, list("abcdefg")[:n_classes], intervals=False)

    average = {"average": "binary" if n_classes == 2 else "macro", "zero_division": 0}
    rest = sk.multilabel_confusion_matrix(actual, predicted)[:, 0]
    specificities = rest[:, 0] / rest.sum(axis=1)
    scores = probabilities[:, 1] if n_classes == 2 else probabilities
    expected = {
        "accuracy": sk.accuracy_score(actual, predicted),
        "balanced_accuracy": sk.balanced_accuracy_score(actual, predicted),
        "kappa": sk.cohen_kappa_score(actual, predicted),
        "sensitivity": sk.recall_score(actual, predicted, **average),
        "specificity": specificities[1] if n_classes == 2 else specificities.mean(),
        "precision": sk.precision_score(actual, predicted, **average),
        "f1": sk.f1_score(actual, predicted, **average),
        "auroc": sk.roc_auc_score(actual, scores, multi_class="ovr"),
    }
    assert {name: result[name] for name in expected} == pytest.approx(expected, abs=1e-6)
    assert result["confusion"] == sk.confusion_matrix(actual, predicted).tolist()


def test_what_is_undefined_is_none():
    ones = np.ones(4, int)
    result = metrics_of(Cases(ones, ones, np.tile([0.1, 0.9], (4, 1)), np.arange(4), True), BINARY)
    assert (result["accuracy"], result["sensitivity"]) == (1, 1)
    assert result["kappa"] is result["specificity"] is result["auroc"] is None
    assert result["intervals"]["auroc"] is None


def test_calibration_error_by_hand():
    probability = np.array([0.05, 0.05, 0.95, 1.0])
    expected = 0.5 * abs(0.05 - 0.5) + 0.5 * abs(0.975 - 0.5)
    assert calibration_error(np.array([0, 1, 1, 0]), probability) == pytest.approx(
        expected, abs=1e-6
    )
