"""Move a calibration that a model already has, but only as far as new cases can justify.

Each move is the one that the cases ask for, times 1 - c / s, where s is the statistic of a test of
no change and c its critical value at 5%. So a handful of cases moves nothing, and many move it all.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import bdtr, chdtri, expit, log_expit, logit, softmax

from mi_dl.evaluation.calibration import (
    MIN_RECORDS_FOR_THRESHOLD,
    SIGNIFICANCE,
    choose_thresholds,
    fit_scales_and_biases,
)
from mi_dl.evaluation.scores import group_means
from mi_dl.targets.calibration import Calibration
from mi_dl.targets.kinds import UNKNOWN

# Nearer to 0 or 1 than this, the log-odds of a float32 probability are mostly rounding error.
EDGE = 1e-5
UNCHANGED = np.array([1.0, 0.0])
_LEAST_SCALE = 0.05
_FURTHEST_DRIFT = 16.0


def log_odds_of(probability: np.ndarray) -> np.ndarray:
    return logit(np.clip(probability, EDGE, 1 - EDGE))


def _justified_share(statistic: np.ndarray | float, parameters: int) -> np.ndarray:
    critical = chdtri(parameters, SIGNIFICANCE)
    return 1 - critical / np.maximum(statistic, critical)


def followed_by(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The (..., 2) scale and bias that do what `first` and then `second` do."""
    return first * second[..., :1] + second * [0, 1]


def corrected(probability: np.ndarray, correction: np.ndarray) -> np.ndarray:
    """After a scale and a bias of its log-odds."""
    return expit(correction[0] * log_odds_of(probability) + correction[1])


def _shifts_to_equal_means(log_odds: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """(outputs,), by bisection."""
    shifts, step, means = np.zeros(log_odds.shape[1]), _FURTHEST_DRIFT, expit(wanted).mean(axis=0)
    while (step := step / 2) > EDGE:
        shifts += step * np.sign(means - expit(log_odds + shifts).mean(axis=0))
    return shifts


def undoing_drift(now: np.ndarray, before: np.ndarray, held_out: np.ndarray) -> np.ndarray:
    """Shifts that give (cases, outputs) log-odds the mean probability that they had `before`.

    Cases that a network has learned by heart would ask for any shift, so those that were
    `held_out` set a limit.
    """
    limit = 2 * _shifts_to_equal_means(now[held_out], before[held_out])
    return _shifts_to_equal_means(now, before).clip(np.minimum(limit, 0), np.maximum(limit, 0))


def justified_corrections(
    log_odds: np.ndarray, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A scale and a bias for each column of calibrated (cases, outputs) log-odds, as (outputs, 2).

    Also the share of the whole move that each is. A label below 0 is unknown.
    """
    fitted = fit_scales_and_biases(log_odds, labels)
    fitted[:, 0] = np.maximum(fitted[:, 0], _LEAST_SCALE)  # the order of the cases stays
    sign = np.where(labels > 0, 1, -1)
    gain = log_expit(sign * (fitted[:, 0] * log_odds + fitted[:, 1])) - log_expit(sign * log_odds)
    share = _justified_share(2 * (gain * (labels >= 0)).sum(axis=0), 2)
    fewest = np.minimum((labels == 0).sum(axis=0), (labels > 0).sum(axis=0))
    share *= fewest >= MIN_RECORDS_FOR_THRESHOLD
    return UNCHANGED + share[:, None] * (fitted - UNCHANGED), share


def cases_to_show(sensitivity: float) -> float:
    """With fewer cases than this, finding them all does not show `sensitivity` to be reached."""
    return np.ceil(np.log(SIGNIFICANCE) / np.log(sensitivity)) if sensitivity < 1 else 1


def justified_thresholds(
    probability: np.ndarray, positive: np.ndarray, before: np.ndarray, sensitivity: float
) -> np.ndarray:
    """The balanced and the high-sensitivity threshold, starting from those `before`."""
    own = choose_thresholds(probability, positive, sensitivity)
    positives, negatives = probability[positive], probability[~positive]
    balanced, sensitive = before
    if min(len(positives), len(negatives)) >= MIN_RECORDS_FOR_THRESHOLD:
        rates = np.array([(positives >= balanced).mean(), (negatives < balanced).mean()])
        variance = rates.mean() * (1 - rates.mean()) * (1 / len(positives) + 1 / len(negatives))
        share = _justified_share(np.ptp(rates) ** 2 / max(variance, EDGE), 1)
        if share:
            balanced = expit(np.dot([1 - share, share], log_odds_of(np.array([balanced, own[0]]))))
    if len(positives) >= cases_to_show(sensitivity):
        sensitive = own[1]
    elif bdtr((positives >= sensitive).sum(), len(positives), sensitivity) < SIGNIFICANCE:
        sensitive = min(sensitive, own[1])
    elif balanced < before[0]:  # or it would end up as the balanced one
        sensitive = expit(log_odds_of(np.array([sensitive, balanced, before[0]])) @ [1, 1, -1])
    return np.array([balanced, min(balanced, sensitive)])


def adapted(
    before: Calibration,
    scores: np.ndarray,
    record: np.ndarray,
    marks: np.ndarray,
    sensitivity: float,
) -> tuple[Calibration, np.ndarray]:
    """Of a target with sigmoids, and the share of the whole move that each column has made.

    `scores` are (rows, columns), and `record` numbers the rows for `marks`.
    """

    def by_record(own: Calibration) -> np.ndarray:
        return group_means(expit(own.scale * scores + own.bias), record)

    corrections, shares = justified_corrections(log_odds_of(by_record(before)), marks)
    after = before.with_pairs(followed_by(before.pairs, corrections))
    probabilities, thresholds = by_record(after), before.thresholds.copy()
    for column, own in enumerate(thresholds):
        known, same_decisions = marks[:, column] >= 0, corrected(own, corrections[column])
        positive = marks[known, column] > 0
        own[:] = justified_thresholds(
            probabilities[known, column], positive, same_decisions, sensitivity
        )
    return after._replace(thresholds=thresholds), shares


def with_justified_classes(
    before: Calibration, logits: np.ndarray, record: np.ndarray, truth: np.ndarray, lean: np.ndarray
) -> Calibration:
    """Of a multiclass target. `record` numbers the rows for `truth`; a `lean` of NaN stays."""
    free, known = ~np.isnan(lean), np.flatnonzero(truth != UNKNOWN)
    if not (free.any() and len(known)):
        return before

    def moved(change: np.ndarray) -> Calibration:
        bias = before.bias.copy()
        bias[free] += change[1:]
        return before._replace(scale=np.exp(change[0]) * before.scale, bias=bias)

    def surprise(change: np.ndarray) -> float:
        own = moved(change)
        by_record = group_means(softmax(own.scale * logits + own.bias, axis=1), record)
        return float(-np.log(by_record[known, truth[known]] + 1e-6).sum())

    none = np.zeros(1 + free.sum())
    best = minimize(lambda change: surprise(change) + 0.5 * change @ change, none).x
    share = _justified_share(2 * (surprise(none) - surprise(best)), len(none))
    best[1:] += lean[free] - lean[free].mean()
    return moved(share * best)
