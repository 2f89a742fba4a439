"""Refit a model's probabilities and thresholds to labelled records, and cross-validate that."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit
from sklearn.model_selection import StratifiedGroupKFold

from mi_dl.evaluation.adaptation import (
    UNCHANGED,
    corrected,
    followed_by,
    justified_thresholds,
    log_odds_of,
    with_justified_classes,
)
from mi_dl.evaluation.calibration import CalibrationSettings, fit_binary
from mi_dl.evaluation.metrics import auroc, calibration_error
from mi_dl.evaluation.scores import group_means
from mi_dl.targets.calibration import NO_THRESHOLDS, Calibration
from mi_dl.targets.kinds import MULTICLASS

FOLDS = 5
LEAST_SHARE = 1e-20


class Column(NamedTuple):
    """One probability of a binary or multilabel target, for the rows whose label is known.

    `record` numbers the rows for the labels, and `thresholds` are (rows, 2).
    """

    record: np.ndarray
    probability: np.ndarray
    thresholds: np.ndarray

    def take(self, rows: np.ndarray) -> "Column":
        return Column(*(values[rows] for values in self))

    def by_record(self) -> "Column":
        records, group = np.unique(self.record, return_inverse=True)
        return Column(records, *(group_means(values, group) for values in self[1:]))


@dataclass(frozen=True, eq=False)
class Correction:
    """A scale and a bias for a column's log-odds, and a further shift for each threshold's."""

    scale_and_bias: np.ndarray
    threshold_shifts: np.ndarray

    @classmethod
    def between(cls, assumed: float, prevalence: float) -> "Correction":
        """By Bayes' rule. The thresholds move along, so every decision stays."""
        return cls(np.array([1, logit(prevalence) - logit(assumed)]), np.zeros(2))

    def thresholds(self, before: np.ndarray) -> np.ndarray:
        """(..., 2), of which the high-sensitivity one is never the higher."""
        moved = expit(logit(corrected(before, self.scale_and_bias)) + self.threshold_shifts)
        return np.minimum(moved, moved[..., :1])

    def applied_to(self, rows: Column) -> Column:
        probability = corrected(rows.probability, self.scale_and_bias)
        return Column(rows.record, probability, self.thresholds(rows.thresholds))


NO_CORRECTION = Correction(UNCHANGED, np.zeros(2))


def _threshold_shifts(records: Column, positive: np.ndarray) -> np.ndarray:
    """Each set of leads has its own thresholds, so a record counts by its margin from its own."""
    own = log_odds_of(records.thresholds)
    usual, shifts = np.median(own, axis=0), []
    for point, margin in enumerate(log_odds_of(records.probability) - own.T):
        aligned = expit(margin + usual[point])
        moved = justified_thresholds(
            aligned, positive, expit(usual), CalibrationSettings.sensitivity
        )
        shifts.append(log_odds_of(moved)[point] - usual[point])
    return np.array(shifts)


def fit_correction(
    rows: Column, positive: np.ndarray, assumed: float | None, prevalence: float | None
) -> Correction:
    """`rows.record` indexes `positive`. Without `prevalence`, that of these records is taken."""
    present, record = np.unique(rows.record, return_inverse=True)
    positive, share = positive[present], positive[present].mean()
    target = prevalence or share
    # The fit is drawn towards no change, which should not hold back what Bayes' rule says.
    first = Correction.between(assumed, target).scale_and_bias if assumed else UNCHANGED
    log_odds = log_odds_of(rows.probability) + first[1]
    odds = float(np.exp(logit(share) - logit(target)))
    fitted = followed_by(first, np.array(fit_binary(log_odds, record, positive, odds)))
    records = Correction(fitted, np.zeros(2)).applied_to(rows).by_record()
    return Correction(fitted, _threshold_shifts(records, positive))


def _figures(records: Column, positive: np.ndarray, prevalence: float) -> dict[str, Any]:
    positive, probability = positive[records.record], records.probability
    weights = np.where(positive, prevalence / positive.sum(), (1 - prevalence) / (~positive).sum())
    called = probability >= records.thresholds.T
    return {
        "mean_probability": float(weights @ probability),
        "calibration_error": calibration_error(positive, probability, weights),
        "brier_score": float(weights @ (probability - positive) ** 2),
        "operating_points": [
            {
                "sensitivity": float(own[positive].mean()),
                "specificity": float(1 - own[~positive].mean()),
                "precision": float(weights @ (own & positive) / (weights @ own))
                if own.any()
                else None,
            }
            for own in called
        ],
    }


def _held_out(record: np.ndarray, truth: np.ndarray, patients: np.ndarray) -> Iterator[np.ndarray]:
    """For each fold of a cross-validation over patients, which rows it tests."""
    records = np.unique(record)
    folds = StratifiedGroupKFold(FOLDS, shuffle=True, random_state=0)
    with warnings.catch_warnings(action="ignore"):  # of a class that is too rare for every fold
        parts = list(folds.split(records, truth[records], patients[records]))
    return (np.isin(record, records[tested]) for _, tested in parts)


def before_and_after(
    rows: Column,
    positive: np.ndarray,
    patients: np.ndarray,
    assumed: float | None,
    prevalence: float | None,
) -> dict[str, Any]:
    """By record, weighted to `prevalence`. No patient has a share in their own correction."""
    records = rows.by_record()
    own_positive, held_out = positive[records.record], []
    for out in _held_out(rows.record, positive, patients):
        correction = fit_correction(rows.take(~out), positive, assumed, prevalence)
        held_out.append(correction.applied_to(rows.take(out)))
    share = prevalence or float(own_positive.mean())
    # Five corrections pooled would rank the records as no single model does.
    whole = fit_correction(rows, positive, assumed, prevalence).applied_to(rows).by_record()
    after = _figures(
        Column(*map(np.concatenate, zip(*held_out, strict=True))).by_record(), positive, share
    )
    return {
        "before": _figures(records, positive, share)
        | {"auroc": auroc(own_positive, records.probability)},
        "after": after | {"auroc": auroc(own_positive, whole.probability)},
    }


def class_scores(probabilities: np.ndarray) -> np.ndarray:
    """What a multiclass target's correction is a calibration of."""
    return np.log(np.maximum(probabilities, LEAST_SHARE))


def fit_class_correction(
    record: np.ndarray, probabilities: np.ndarray, truth: np.ndarray
) -> Calibration:
    """A temperature and biases for a multiclass target. `record` indexes `truth`."""
    (present, record), count = np.unique(record, return_inverse=True), probabilities.shape[1]
    unchanged = Calibration(np.ones(count), np.zeros(count), NO_THRESHOLDS)
    scores = class_scores(probabilities)
    return with_justified_classes(unchanged, scores, record, truth[present], np.zeros(count))


def classes_before_and_after(
    record: np.ndarray, probabilities: np.ndarray, truth: np.ndarray, patients: np.ndarray
) -> dict[str, Any]:
    """As `before_and_after`, for a multiclass target."""
    after = probabilities.copy()
    for out in _held_out(record, truth, patients):
        own = fit_class_correction(record[~out], probabilities[~out], truth)
        after[out] = MULTICLASS.activate(own.scale * class_scores(probabilities[out]) + own.bias)
    present, group = np.unique(record, return_inverse=True)

    def figures(rows: np.ndarray) -> dict[str, float]:
        means, actual = group_means(rows, group), truth[present]
        return {
            "log_loss": float(-class_scores(means[np.arange(len(means)), actual]).mean()),
            "accuracy": float((means.argmax(axis=1) == actual).mean()),
        }

    return {"before": figures(probabilities), "after": figures(after)}
