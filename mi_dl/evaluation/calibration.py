"""Turn a network's logits into probabilities and thresholds, fitted on validation data.

A record's probability is the mean over its beats, so that mean is what the fits look at.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.optimize import minimize
from scipy.special import bdtrc, expit, softmax

from mi_dl.errors import UsageError
from mi_dl.evaluation.scores import group_means
from mi_dl.targets.calibration import NO_THRESHOLDS, Calibration
from mi_dl.targets.kinds import BINARY, MULTICLASS, UNKNOWN, is_scored
from mi_dl.targets.target import Target

# With fewer validation records of a class than this, a fitted threshold is mostly chance.
MIN_RECORDS_FOR_THRESHOLD = 5
SIGNIFICANCE = 0.05
ABSENT_CLASS_BIAS = -30.0
# How far, as an SD in log-odds, a class's bias is expected to be off.
_CLASS_SHIFT = 0.5
_NEWTON_STEPS = 50


@dataclass(frozen=True)
class CalibrationSettings:
    """These settings turn a trained model's scores into probabilities and thresholds.

    Both are fitted on the records of the validation set.

    Args:
        method: `platt` fits Platt scaling for a binary target and for each class of a multilabel
            one, and puts the balanced threshold where sensitivity and specificity meet. With fewer
            than five validation records of a class, that threshold is 0.5. A multiclass target gets
            a temperature, and biases that undo the class weights. `none` keeps the model's own
            scores and decides as the papers do: by the vote of the nearest neighbours, the sign of
            a support vector machine, or the largest output of a network.
        sensitivity: The high-sensitivity threshold is chosen to reach this sensitivity with 95%
            confidence. If the validation set has too few positive records to show that, the
            threshold is set to find them all.
        site_balance: This favours the rare classes of a multiclass target, such as the site. With 0
            the probabilities follow the classes' true frequencies, which is best for accuracy. With
            1 those frequencies are divided out, which is best for balanced accuracy. It must be 0
            with `calibration.method: none`.
    """

    method: Literal["platt", "none"] = "platt"
    sensitivity: float = 0.9
    site_balance: float = 0.0

    def __post_init__(self) -> None:
        if not (0 < self.sensitivity <= 1 and 0 <= self.site_balance <= 1):
            raise UsageError(
                "calibration.sensitivity and calibration.site_balance must lie between 0 and 1, "
                f"not {self.sensitivity} and {self.site_balance}."
            )
        if self.method == "none" and self.site_balance:
            raise UsageError(
                "calibration.site_balance is part of a calibration, which calibration.method none "
                "leaves out. Add --calibration.site_balance 0."
            )

    def lean(self, counts: np.ndarray) -> np.ndarray:
        """What `site_balance` adds to the bias of classes with so many training records."""
        counts = np.maximum(counts, 1)
        return -self.site_balance * np.log(counts / counts.max(initial=1))


def fit_binary(
    log_odds: np.ndarray, record: np.ndarray, positive: np.ndarray, odds: float = 1.0
) -> tuple[float, float]:
    """Platt scaling, drawn towards no change so that a handful of records cannot wreck it.

    The positive class has `odds` times the odds here that it has where the result is to hold.
    """

    def loss(parameters: np.ndarray) -> float:
        log_scale, bias = parameters
        probability = group_means(expit(np.exp(log_scale) * log_odds + bias), record)
        if odds != 1:
            probability = odds * probability / (1 + (odds - 1) * probability)
        likelihood = np.where(positive, probability, 1 - probability)
        return float(-np.log(likelihood + 1e-12).sum() + 0.5 * (log_scale**2 + bias**2))

    log_scale, bias = minimize(loss, np.zeros(2), bounds=[(-6, 4), (-10, 10)]).x
    return float(np.exp(log_scale)), float(bias)


def fit_scales_and_biases(logits: np.ndarray, labels: np.ndarray, pull: float = 1.0) -> np.ndarray:
    """Platt scaling of each column of (cases, outputs), by Newton's method: (outputs, 2).

    A label below 0 is unknown. As above, the fit is drawn towards no change, unless `pull` is 0.
    """
    design = np.stack([logits.T, np.ones_like(logits.T)], axis=-1).astype(np.float64)
    known, target = labels.T >= 0, labels.T > 0
    unchanged = np.array([1.0, 0.0])
    # From a scale of 0, where the loss curves most, Newton's steps do not overshoot.
    parameters = np.zeros((len(design), 2))
    for _ in range(_NEWTON_STEPS):
        probability = expit((design @ parameters[:, :, None])[:, :, 0])
        slope = ((known * (probability - target))[:, None] @ design)[:, 0]
        slope += pull * (parameters - unchanged)
        weighted = (known * probability * (1 - probability))[:, :, None] * design
        curvature = weighted.swapaxes(1, 2) @ design + pull * np.eye(2)
        step = np.linalg.solve(curvature, slope[:, :, None])[:, :, 0]
        parameters -= step
        if np.abs(step).max(initial=0) < 1e-6:
            break
    return parameters


def _fit_classes(
    logits: np.ndarray,
    record: np.ndarray,
    truth: np.ndarray,
    counts: np.ndarray,
    weights: np.ndarray,
) -> tuple[float, np.ndarray]:
    """The scale and the biases that give the classes' true frequencies.

    A network learns the frequencies times its class weights. Those are taken out, a temperature
    scales what remains, and the frequencies go back in. The validation set may then shift each
    class a little.
    """
    prior = np.log(np.maximum(counts, 1) / counts.max(initial=1))
    known = np.flatnonzero(truth != UNKNOWN)

    def scale_and_bias(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        scale = float(np.exp(parameters[0]))
        bias = prior - scale * (prior + np.log(weights)) + _CLASS_SHIFT * parameters[1:]
        return scale, np.where(counts > 0, bias, ABSENT_CLASS_BIAS)

    def loss(parameters: np.ndarray) -> float:
        scale, bias = scale_and_bias(parameters)
        probabilities = group_means(softmax(scale * logits + bias, axis=1), record)
        surprise = -np.log(probabilities[known, truth[known]] + 1e-6).sum()
        return float(surprise + 0.5 * parameters @ parameters)

    start = np.zeros(1 + len(counts))
    bounds = [(-5, 3)] + [(-10, 10)] * len(counts)
    return scale_and_bias(minimize(loss, start, bounds=bounds).x if len(known) else start)


def choose_thresholds(
    probability: np.ndarray, positive: np.ndarray, sensitivity: float
) -> tuple[float, float]:
    """The threshold where sensitivity and specificity meet, and one that reaches `sensitivity`.

    The second must reach it with 95% confidence, so that it holds on new patients too, or else
    find every case. Both lie halfway between two cases, and the second is never above the first.
    """
    positives, negatives = np.sort(probability[positive]), np.sort(probability[~positive])
    edges = np.unique(np.concatenate([[0.0], probability, [1.0]]))
    cuts = (edges[:-1] + edges[1:]) / 2
    found = len(positives) - np.searchsorted(positives, cuts)
    balanced = 0.5
    if min(len(positives), len(negatives)) >= MIN_RECORDS_FOR_THRESHOLD:
        rates = found / len(positives), np.searchsorted(negatives, cuts) / len(negatives)
        balanced = cuts[np.lexsort([np.add(*rates), np.minimum(*rates)])[-1]]
    convincing = bdtrc(found - 1, len(positives), sensitivity) <= SIGNIFICANCE
    sensitive = cuts[convincing | (found == len(positives))].max(initial=0.0)
    return float(balanced), float(min(balanced, sensitive))


def thresholds_by_column(
    probabilities: np.ndarray, marks: np.ndarray, sensitivity: float
) -> np.ndarray:
    """(columns, 2), of (cases, columns) probabilities and their 1, 0 and UNKNOWN."""
    pairs = zip(probabilities.T, marks.T, strict=True)
    return np.array([choose_thresholds(p[m >= 0], m[m >= 0] > 0, sensitivity) for p, m in pairs])


def _uncalibrated(
    target: Target, scores: np.ndarray, record: np.ndarray, truth: np.ndarray, sensitivity: float
) -> Calibration:
    """Only the high-sensitivity threshold is fitted."""
    own = Calibration(np.ones(len(target.columns)), np.zeros(len(target.columns)), NO_THRESHOLDS)
    if not target.has_thresholds:
        return own
    by_record = group_means(own.probabilities(target, scores), record)
    marks = target.kind.column_marks(truth, target.classes)
    sensitive = thresholds_by_column(by_record, marks, sensitivity)[:, 1]
    even = np.full(len(sensitive), 0.5)
    return own._replace(thresholds=np.column_stack([even, np.minimum(even, sensitive)]))


def fit_calibration(
    target: Target,
    scores: np.ndarray,
    record: np.ndarray,
    truth: np.ndarray,
    settings: CalibrationSettings,
    training_counts: np.ndarray,
    class_weights: np.ndarray | None = None,
) -> Calibration:
    """Fit on the (beats, columns) `scores` of validation. `record` (beats,) indexes `truth`.

    A multiclass target needs its classes' `training_counts`, and any weights that the loss had.
    """
    scored = is_scored(truth)[record]
    present, record = np.unique(record[scored], return_inverse=True)
    scores, truth = scores[scored].astype(np.float64), truth[present]
    if settings.method == "none":
        return _uncalibrated(target, scores, record, truth, settings.sensitivity)
    if target.kind is MULTICLASS:
        weights = np.ones(len(training_counts)) if class_weights is None else class_weights
        scale, bias = _fit_classes(scores, record, truth, training_counts, weights)
        bias += settings.lean(training_counts) * (training_counts > 0)
        return Calibration(np.full(len(bias), scale), bias, NO_THRESHOLDS)
    prevalence = None
    if target.kind is BINARY:
        pairs = np.array([fit_binary(scores[:, 0], record, truth == 1)])
        prevalence = float(truth.mean()) if 0 < truth.sum() < len(truth) else None
    else:
        pairs = fit_scales_and_biases(scores, truth[record])
    own = Calibration(pairs[:, 0], pairs[:, 1], NO_THRESHOLDS, prevalence)
    if not target.has_thresholds:
        return own
    by_record = group_means(own.probabilities(target, scores), record)
    marks = target.kind.column_marks(truth, target.classes)
    return own._replace(thresholds=thresholds_by_column(by_record, marks, settings.sensitivity))
