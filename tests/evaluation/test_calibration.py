import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, softmax
from scipy.stats import binomtest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_curve

from mi_dl.evaluation.calibration import (
    CalibrationSettings,
    choose_thresholds,
    fit_calibration,
    fit_scales_and_biases,
)
from mi_dl.targets.infarction import MI, site_target
from mi_dl.targets.kinds import MULTILABEL
from mi_dl.targets.target import Target

SITE = site_target(("AMI", "IMI", "LMI"))


def test_a_known_distortion_is_undone():
    rng, count = np.random.default_rng(0), 6000
    log_odds, logits = rng.normal(0, 2, count), rng.normal(0, 1.5, (count, 3))
    mi = rng.random(count) < expit(log_odds)
    site = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    scores, each = (4 * log_odds + 2)[:, None], np.arange(count)
    own = fit_calibration(MI, scores, each, mi.astype(int), CalibrationSettings(), np.ones(2))
    np.testing.assert_allclose(own.probabilities(MI, scores)[:, 0], expit(log_odds), atol=0.03)
    own = fit_calibration(SITE, 2 * logits, each, site, CalibrationSettings(), np.ones(3))
    np.testing.assert_allclose(own.probabilities(SITE, 2 * logits), softmax(logits, 1), atol=0.03)


def test_each_class_of_a_multilabel_target_is_calibrated_where_it_is_known():
    rng, count, target = np.random.default_rng(0), 6000, Target("t", MULTILABEL, ("a", "b"), "t")
    log_odds = rng.normal([0, -2], 2, (count, 2))
    marks = np.where(rng.random((count, 2)) < 0.3, -1, rng.random((count, 2)) < expit(log_odds))
    scores = log_odds * [4, 0.5] + [2, -1]
    own = fit_calibration(target, scores, np.arange(count), marks, CalibrationSettings(), [])
    found = own.probabilities(target, scores)
    np.testing.assert_allclose(found, expit(log_odds), atol=0.04)
    for probability, known, (balanced, sensitive) in zip(
        found.T, marks.T, own.thresholds, strict=True
    ):
        positives, negatives = probability[known == 1], probability[known == 0]
        assert (positives >= balanced).mean() == pytest.approx(
            (negatives < balanced).mean(), abs=0.01
        )
        assert 0.9 < (positives >= sensitive).mean() < 0.93


def test_two_records_leave_the_model_nearly_as_it_is_and_an_unseen_site_is_never_named():
    settings, two = CalibrationSettings(site_balance=1), np.arange(2)
    own = fit_calibration(MI, np.array([[-5.0], [5.0]]), two, two, settings, np.ones(2))
    assert own.scale == pytest.approx([1], abs=0.1)
    assert own.thresholds[0, 0] == 0.5
    own = fit_calibration(SITE, np.zeros((2, 3)), two, two * 0 - 1, settings, np.array([90, 10, 0]))
    np.testing.assert_allclose(
        own.probabilities(SITE, np.zeros((1, 3))), [[0.1, 0.9, 0]], atol=1e-9
    )


@given(seed=st.integers(0, 1000))
def test_thresholds_match_the_roc_curve_and_the_binomial_test(seed):
    mi = np.arange(600) % 3 == 0
    probability = expit(np.random.default_rng(seed).normal(2.0 * mi - 1))
    balanced, sensitive = choose_thresholds(probability, mi, 0.9)
    false_rate, true_rate, _ = roc_curve(mi, probability, drop_intermediate=False)
    called = probability >= balanced
    worse_rate = min(called[mi].mean(), 1 - called[~mi].mean())
    assert worse_rate == pytest.approx(np.minimum(true_rate, 1 - false_rate).max())
    found = int((probability[mi] >= sensitive).sum())
    enough, one_fewer = (binomtest(n, 200, 0.9, "greater").pvalue for n in (found, found - 1))
    assert enough <= 0.05 < one_fewer


def test_the_quick_platt_scaling_is_scikit_learns_and_skips_unknown_labels():
    rng = np.random.default_rng(0)
    logits = rng.normal(-2, 6, (20_000, 3))
    labels = (rng.random(logits.shape) < expit([0.3, 1, 2.5] * logits + [1, 0, -3])).astype(float)
    labels[:5000, 2] = -1
    fitted = fit_scales_and_biases(logits, labels)
    for column, ours in enumerate(fitted):
        known = labels[:, column] >= 0
        theirs = LogisticRegression(C=1e6).fit(logits[known][:, [column]], labels[known, column])
        assert ours == pytest.approx([theirs.coef_[0, 0], theirs.intercept_[0]], rel=0.02, abs=0.01)
    assert fit_scales_and_biases(logits, np.full(logits.shape, -1)).tolist() == [[1, 0]] * 3


@pytest.mark.parametrize("validated", [0, 3000])
def test_class_weights_are_undone(validated):
    rng, frequencies = np.random.default_rng(0), np.array([0.7, 0.25, 0.05])
    site = rng.choice(3, 3000, p=frequencies)
    # What a perfect network gives when its class weights have made all sites equally common.
    logits = np.eye(3)[site] + rng.normal(size=(3000, 3))
    truth = softmax(logits + np.log(frequencies), axis=1)
    labels = np.where(np.arange(3000) < validated, site, -1)
    calibration = fit_calibration(
        SITE,
        logits,
        np.arange(3000),
        labels,
        CalibrationSettings(),
        1000 * frequencies,
        1 / frequencies,
    )
    np.testing.assert_allclose(calibration.probabilities(SITE, logits), truth, atol=0.06)
    assert np.abs(softmax(logits, axis=1) - truth).max() > 0.5
