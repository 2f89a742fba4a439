"""The further metrics against scikit-learn, and the feature statistics against SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit, softmax
from sklearn import metrics as sk
from sklearn.linear_model import LogisticRegression

from mi_dl import evaluate_scores
from mi_dl.evaluation.experiments import resampled_half_width
from mi_dl.evaluation.feature_statistics import feature_statistics
from mi_dl.evaluation.metrics import log_loss
from mi_dl.targets.infarction import MI, site_target


@pytest.mark.parametrize("seed", range(4))
def test_a_binary_target(seed):
    rng = np.random.default_rng(seed)
    truth = rng.random(200) < 0.3
    scores = expit(rng.normal(2 * truth - 1, 1 + seed)).clip(0.01, 0.99).round(2)
    found, called = evaluate_scores(truth, scores), scores >= 0.5
    regression = LogisticRegression(C=1e12, tol=1e-10).fit(logit(scores)[:, None], truth)
    ratios = sk.class_likelihood_ratios(truth, called)
    expected = {
        "auprc": sk.average_precision_score(truth, scores),
        "npv": sk.precision_score(truth, called, pos_label=False),
        "brier_score": sk.brier_score_loss(truth, scores),
        "positive_likelihood_ratio": ratios[0],
        "negative_likelihood_ratio": ratios[1],
        "calibration_slope": regression.coef_.item(),
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=1e-5)
    assert log_loss(MI, truth * 1, scores[:, None]) == pytest.approx(sk.log_loss(truth, scores))


def test_several_classes():
    rng = np.random.default_rng(0)
    truth = rng.integers(3, size=150)
    marks = np.eye(3)[truth]
    scores = softmax(rng.normal(marks), axis=1)
    found, called = evaluate_scores(truth, scores), scores.argmax(axis=1)
    assert found["auprc"] == pytest.approx(sk.average_precision_score(marks, scores), abs=1e-6)
    assert found["brier_score"] == pytest.approx(3 * sk.mean_squared_error(marks, scores))
    npv = [sk.precision_score(truth != one, called != one) for one in range(3)]
    assert found["npv"] == pytest.approx(np.mean(npv))
    assert log_loss(site_target("abc"), truth, scores) == pytest.approx(sk.log_loss(truth, scores))
    labels = evaluate_scores(marks, scores, kind="multilabel")
    assert labels["auprc"] == pytest.approx(found["auprc"])


def test_what_is_infinite_is_null():
    found = evaluate_scores([0, 0, 1, 1], [0.1, 0.2, 0.8, 1.0])
    assert (found["positive_likelihood_ratio"], found["calibration_slope"]) == (None, None)
    assert (found["negative_likelihood_ratio"], found["auprc"]) == (0, 1)


@pytest.mark.parametrize("by_patient", [True, False])
@pytest.mark.parametrize("target", [MI, site_target("abc")])
def test_feature_statistics(target, by_patient):
    rng = np.random.default_rng(1)
    patients = rng.integers(30, size=400)
    truth = patients % len(target.classes)
    values = rng.normal(size=(30, 4))[patients] + rng.normal(size=(400, 4))
    values[:, 2] += 3 * truth
    values[:, 0] = 7
    (found,) = feature_statistics(target, values, truth, patients if by_patient else None)

    table = pd.DataFrame(values[:, 1:]).assign(truth=truth)
    table = table.groupby(patients).mean() if by_patient else table
    groups = [own.drop(columns="truth").to_numpy() for _, own in table.groupby("truth")]
    if target == MI:
        expected = stats.ttest_ind(groups[1], groups[0], equal_var=False)
    else:
        expected = stats.f_oneway(*groups)
    assert found.statistic[1:] == pytest.approx(expected.statistic)
    assert found.p[1:] == pytest.approx(expected.pvalue)
    assert found.adjusted[1:] == pytest.approx(stats.false_discovery_control(expected.pvalue))
    assert (found.order[0], found.order[-1], np.isnan(found.p[0])) == (2, 0, True)


def test_a_patient_with_two_labels_counts_once():
    patients, truth = np.array([0, 0, 0, 1, 2, 3]), np.array([0, 1, 1, 1, 0, 0])
    (found,) = feature_statistics(MI, np.arange(6.0)[:, None], truth, patients)
    assert {name: own.ravel().tolist() for name, own in found.groups.items()} == {
        "no MI": [4, 5],
        "MI": [1.5, 3],
    }


def test_the_interval_over_repeated_splits_is_nadeau_and_bengios():
    gaps = np.random.default_rng(0).normal(size=10)
    plain = np.ptp(stats.ttest_1samp(gaps, 0).confidence_interval()) / 2
    assert resampled_half_width(gaps, 0.1) == pytest.approx(plain * np.sqrt(1 + 10 / 9))
