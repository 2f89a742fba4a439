import numpy as np
import pytest
from scipy.special import expit, logit, softmax
from sklearn.linear_model import LogisticRegression

from mi_dl.evaluation.adaptation import (
    UNCHANGED,
    justified_corrections,
    justified_thresholds,
    undoing_drift,
    with_justified_classes,
)
from mi_dl.evaluation.metrics import calibration_error
from mi_dl.evaluation.recalibration import Column, Correction, before_and_after, fit_correction
from mi_dl.targets.calibration import NO_THRESHOLDS, Calibration


def binormal(rng, count, prevalence, gap=2.5):
    """Labels, and log-odds that are exactly calibrated."""
    mi = rng.random(count) < prevalence
    return mi, gap * rng.normal(gap * (mi - 0.5)) + logit(prevalence)


def rows_of(probability, thresholds=(0.25, 0.1), record=None):
    count = len(probability)
    record = np.arange(count) if record is None else record
    same = np.tile(thresholds, (count, 1))
    return Column(record, probability, same)


def test_a_right_calibration_is_seldom_moved():
    rng = np.random.default_rng(0)
    mi, log_odds = binormal(rng, (40, 400), 0.3)
    moved = (justified_corrections(log_odds, mi.astype(float))[0] != UNCHANGED).any(axis=1)
    assert 0 < moved.mean() < 0.06


def test_many_cases_move_it_to_the_logistic_regression():
    mi, log_odds = binormal(np.random.default_rng(0), 5000, 0.3)
    wrong = (2 * log_odds + 3)[:, None]
    peer = LogisticRegression(C=1e6).fit(wrong, mi)
    expected = [[peer.coef_[0, 0], peer.intercept_[0]]]
    np.testing.assert_allclose(
        justified_corrections(wrong, 1.0 * mi[:, None])[0], expected, atol=0.03
    )


def test_a_drift_is_undone_but_not_what_was_learned_by_heart():
    mi, before = binormal(np.random.default_rng(0), (200, 2), 0.25)
    held_out = np.arange(200) < 20
    shifts = undoing_drift(before + np.array([0.7, -2]), before, held_out)
    np.testing.assert_allclose(shifts, [-0.7, 2], atol=1e-4)
    by_heart = np.where(held_out[:, None], before, 24 * (mi - 0.5))
    np.testing.assert_allclose(undoing_drift(by_heart, before, held_out), 0, atol=1e-4)


def test_six_infarcts_leave_the_thresholds_apart_and_many_move_them():
    rng, before = np.random.default_rng(1), np.array([0.25, 0.1])
    mi, log_odds = binormal(rng, 24, 0.25)
    np.testing.assert_array_equal(justified_thresholds(expit(log_odds), mi, before, 0.9), before)
    mi, log_odds = binormal(rng, 4000, 0.25, gap=2)
    probability = expit(log_odds - 2)
    balanced, sensitive = justified_thresholds(probability, mi, before, 0.9)
    # Two normal classes that lie 2 SD apart are each told right 84% of the time.
    assert (probability[mi] >= balanced).mean() == pytest.approx(0.841, abs=0.02)
    assert 0.9 < (probability[mi] >= sensitive).mean() < 0.93


def test_only_taught_sites_move_and_only_for_a_reason():
    rng, before = np.random.default_rng(0), Calibration(np.ones(3), np.zeros(3), NO_THRESHOLDS)
    logits, lean = 2 * rng.normal(size=(3000, 3)), np.array([0, 0, np.nan])
    site = (rng.random((3000, 1)) > softmax(logits + [1, -1, 0], axis=1).cumsum(1)).sum(axis=1)  # noqa: RUF005
    few = with_justified_classes(before, logits[:4], np.arange(4), site[:4], lean)
    np.testing.assert_array_equal(few.pairs, before.pairs)
    many = with_justified_classes(before, logits, np.arange(3000), site, lean)
    np.testing.assert_allclose(many.bias, [1, -1, 0], atol=0.15)
    assert many.bias[2] == 0


def test_weights_count_as_repeats_in_the_calibration_error():
    rng = np.random.default_rng(0)
    probability, weights = rng.random(300), rng.integers(1, 5, 300)
    mi = rng.random(300) < probability**2
    repeated = calibration_error(np.repeat(mi, weights), np.repeat(probability, weights))
    assert calibration_error(mi, probability, weights) == pytest.approx(repeated, abs=1e-6)


@pytest.mark.parametrize("assumed", [None, 0.25])
def test_data_of_one_prevalence_calibrates_for_another(assumed):
    rng = np.random.default_rng(0)
    mi, log_odds = binormal(rng, 4000, 0.5)
    correction = fit_correction(rows_of(expit(2 * log_odds + 1)), mi, assumed, 0.05)
    np.testing.assert_allclose(correction.scale_and_bias, [0.5, logit(0.05) - 0.5], atol=0.08)


def test_a_prevalence_alone_keeps_every_verdict():
    rows = rows_of(np.random.default_rng(0).random(500))
    moved = Correction.between(0.25, 0.05).applied_to(rows)
    np.testing.assert_array_equal(
        *(one.probability >= one.thresholds[:, 0] for one in (moved, rows))
    )
    assert moved.thresholds[0, 0] == pytest.approx(0.05)


def test_the_figures_after_are_of_patients_that_the_fit_did_not_see():
    """A model of no use, on 20 patients who each have the same ECG 50 times."""
    rng, patients = np.random.default_rng(3), np.repeat(np.arange(20), 50)
    mi, rows = patients % 2 > 0, rows_of(rng.uniform(0.05, 0.95, 20)[patients])
    seen = fit_correction(rows, mi, None, None).applied_to(rows).probability
    held_out = before_and_after(rows, mi, patients, None, None)["after"]["brier_score"]
    by_record = before_and_after(rows, mi, np.arange(1000), None, None)["after"]["brier_score"]
    assert by_record == pytest.approx(np.mean((seen - mi) ** 2), abs=0.002)
    assert held_out > by_record + 0.002
