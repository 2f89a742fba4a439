"""Refit a model's probabilities and thresholds to labelled records, and cross-validate that."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit, logit
from sklearn.model_selection import StratifiedGroupKFold

from mi_dl.evaluation.adaptation import (
    UNCHANGED,
    corrected,
    followed_by,
    justified_thresholds,
    log_odds_of,
)
from mi_dl.evaluation.calibration import CalibrationSettings, fit_detection
from mi_dl.evaluation.metrics import auroc, calibration_error
from mi_dl.evaluation.scores import Scores

FOLDS = 5


@dataclass(frozen=True, eq=False)
class Correction:
    """A scale and a bias for the log-odds of MI, and a further shift for each threshold's."""

    scale_and_bias: np.ndarray
    threshold_shifts: np.ndarray

    @classmethod
    def between(cls, assumed: float, prevalence: float) -> "Correction":
        """By Bayes' rule. The thresholds move along, so every verdict stays."""
        return cls(np.array([1, logit(prevalence) - logit(assumed)]), np.zeros(2))

    def thresholds(self, before: np.ndarray) -> np.ndarray:
        """(..., 2), of which the high-sensitivity one is never the higher."""
        moved = expit(logit(corrected(before, self.scale_and_bias)) + self.threshold_shifts)
        return np.minimum(moved, moved[..., :1])

    def applied_to(self, rows: Scores) -> Scores:
        probability = corrected(rows.mi_probability, self.scale_and_bias)
        return replace(
            rows, mi_probability=probability, thresholds=self.thresholds(rows.thresholds)
        )


def _threshold_shifts(records: Scores, mi: np.ndarray) -> np.ndarray:
    """Each set of leads has its own thresholds, so a record counts by its margin from its own."""
    own = log_odds_of(records.thresholds)
    usual, shifts = np.median(own, axis=0), []
    for point, margin in enumerate(log_odds_of(records.mi_probability) - own.T):
        aligned = expit(margin + usual[point])
        moved = justified_thresholds(aligned, mi, expit(usual), CalibrationSettings.sensitivity)
        shifts.append(log_odds_of(moved)[point] - usual[point])
    return np.array(shifts)


def fit_correction(
    rows: Scores, mi: np.ndarray, assumed: float | None, prevalence: float | None
) -> Correction:
    """`rows.record` indexes `mi`. Without `prevalence`, that of these records is taken."""
    present, record = np.unique(rows.record, return_inverse=True)
    mi, share = mi[present], mi[present].mean()
    target = prevalence or share
    # The fit is drawn towards no change, which should not hold back what Bayes' rule says.
    first = Correction.between(assumed, target).scale_and_bias if assumed else UNCHANGED
    log_odds = log_odds_of(rows.mi_probability) + first[1]
    odds = float(np.exp(logit(share) - logit(target)))
    fitted = followed_by(first, np.array(fit_detection(log_odds, record, mi, odds)))
    records = Correction(fitted, np.zeros(2)).applied_to(rows).by_record()
    return Correction(fitted, _threshold_shifts(records, mi))


def _figures(records: Scores, mi: np.ndarray, prevalence: float) -> dict[str, Any]:
    mi, probability = mi[records.record], records.mi_probability
    weights = np.where(mi, prevalence / mi.sum(), (1 - prevalence) / (~mi).sum())
    called = probability >= records.thresholds.T
    return {
        "mean_probability": float(weights @ probability),
        "calibration_error": calibration_error(mi, probability, weights),
        "brier_score": float(weights @ (probability - mi) ** 2),
        "operating_points": [
            {
                "sensitivity": float(own[mi].mean()),
                "specificity": float(1 - own[~mi].mean()),
                "precision": float(weights @ (own & mi) / (weights @ own)) if own.any() else None,
            }
            for own in called
        ],
    }


def before_and_after(
    rows: Scores,
    mi: np.ndarray,
    patients: np.ndarray,
    assumed: float | None,
    prevalence: float | None,
) -> dict[str, Any]:
    """By record, weighted to `prevalence`. No patient has a share in their own correction."""
    records = rows.by_record()
    own_mi, own_patients = mi[records.record], patients[records.record]
    folds = StratifiedGroupKFold(FOLDS, shuffle=True, random_state=0)
    held_out = []
    for _, tested in folds.split(own_mi, own_mi, own_patients):
        out = np.isin(rows.record, records.record[tested])
        held_out.append(fit_correction(rows[~out], mi, assumed, prevalence).applied_to(rows[out]))
    share = prevalence or float(own_mi.mean())
    # Five corrections pooled would rank the records as no single model does.
    whole = fit_correction(rows, mi, assumed, prevalence).applied_to(rows).by_record()
    after = _figures(Scores.concatenate(held_out).by_record(), mi, share)
    return {
        "before": _figures(records, mi, share) | {"auroc": auroc(own_mi, records.mi_probability)},
        "after": after | {"auroc": auroc(own_mi, whole.mi_probability)},
    }
