"""Classification metrics and their intervals.

torchmetrics gives the confusion matrix, AUROC, curves and calibration error. What is 0/0 is None.
"""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import torch
from scipy.special import logit
from torchmetrics.functional import classification as tm

from mi_dl.evaluation.calibration import fit_scales_and_biases
from mi_dl.evaluation.cases import AnyCases, Cases, LabelCases
from mi_dl.evaluation.intervals import Extremes, extremes_of, intervals_around, mean_extremes
from mi_dl.evaluation.ratios import class_ratios, margins_of, mean_of_defined, overall_ratios, ratio
from mi_dl.targets.target import Target

_CALIBRATION_BINS = 10
HEADLINE_METRICS = (
    "accuracy",
    "sensitivity",
    "specificity",
    "kappa",
    "auroc",
    "balanced_accuracy",
    "precision",
    "f1",
)
# These have no intervals. The last three are for a binary target, or one class of a multilabel one.
FURTHER_METRICS = (
    "auprc",
    "npv",
    "brier_score",
    "positive_likelihood_ratio",
    "negative_likelihood_ratio",
    "calibration_slope",
)
# Keeps the logarithm of a probability that was rounded to 0 or 1 finite.
_LEAST_PROBABILITY = 1e-12


def _number(value: Any) -> float | None:
    return float(value) if np.isfinite(value) else None


def confusion_of(actual: np.ndarray, predicted: np.ndarray, n_classes: int) -> np.ndarray:
    """Count pairs of class indices into an (actual, predicted) matrix."""
    if len(actual) == 0:
        return np.zeros((n_classes, n_classes), dtype=np.int64)
    pair = torch.tensor(predicted), torch.tensor(actual)
    return tm.multiclass_confusion_matrix(*pair, n_classes).numpy()


def confusion_metrics(
    confusion: np.ndarray, classes: Sequence[str], binary: bool | None = None
) -> dict[str, Any]:
    """The metrics of an (actual, predicted) matrix.

    With two classes the second is the positive one. With more, sensitivity, specificity, precision
    and F1 are means over the classes that occur. A class's accuracy is its sensitivity, as in the
    papers.
    """
    confusion = np.asarray(confusion)
    margins = margins_of(confusion)
    ratios = overall_ratios(margins, len(classes) == 2 if binary is None else binary)
    per_class = class_ratios(margins)
    per_class = {"accuracy": per_class.pop("sensitivity"), **per_class}
    return {
        **{name: _number(value) for name, value in ratios.items()},
        "count": int(confusion.sum()),
        "classes": list(classes),
        "confusion": confusion.tolist(),
        "per_class": {
            name: {metric: _number(values[index]) for metric, values in per_class.items()}
            | {"count": int(confusion[index].sum())}
            for index, name in enumerate(classes)
        },
    }


def _tensors(positive: np.ndarray, probability: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
    # Clipped, because torchmetrics takes any value outside 0-1 as a sign of logits.
    return torch.tensor(np.clip(probability, 0, 1)).double(), torch.tensor(positive).long()


def auroc(positive: np.ndarray, probability: np.ndarray) -> float | None:
    if positive.all() or not positive.any():
        return None
    return float(tm.binary_auroc(*_tensors(positive, probability)))


def auprc(positive: np.ndarray, probability: np.ndarray) -> float | None:
    """The average precision, which joins the points of the curve by steps."""
    if positive.all() or not positive.any():
        return None
    return float(tm.binary_average_precision(*_tensors(positive, probability)))


def calibration_slope(positive: np.ndarray, probability: np.ndarray) -> float | None:
    """Of a logistic regression on the log-odds: 1 is calibrated, and less is overconfident.

    None where the probabilities separate the classes, since the slope is then infinite.
    """
    log_odds = logit(np.clip(probability, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY))
    with_it, without = log_odds[positive], log_odds[~positive]
    if not (with_it.size and without.size):
        return None
    if with_it.min() >= without.max() or without.min() >= with_it.max():
        return None
    try:
        return _number(fit_scales_and_biases(log_odds[:, None], positive[:, None], pull=0)[0, 0])
    except np.linalg.LinAlgError:  # they all but separate them
        return None


def log_loss(target: Target, truth: np.ndarray, probabilities: np.ndarray) -> float:
    """The mean over the known labels, of (cases, columns) probabilities; 0 without any."""
    marks = target.kind.column_marks(truth, target.classes)
    of_truth = np.where(marks == 1, probabilities, 1 - probabilities)
    counted = of_truth[marks >= 0 if target.kind.has_thresholds else marks == 1]
    return float(-np.log(np.maximum(counted, _LEAST_PROBABILITY)).sum() / max(len(counted), 1))


def mean_auroc(marks: np.ndarray, probabilities: np.ndarray) -> float:
    """Over the (cases, columns) where it is defined; `marks` are 1, 0 and UNKNOWN."""
    pairs = zip(marks.T, probabilities.T, strict=True)
    areas = np.array([auroc(own[own >= 0] == 1, p[own >= 0]) for own, p in pairs], float)
    return _number(mean_of_defined(areas)) or 0.0


def _bins(probability: np.ndarray) -> np.ndarray:
    return np.minimum((probability * _CALIBRATION_BINS).astype(int), _CALIBRATION_BINS - 1)


def calibration_error(
    positive: np.ndarray, probability: np.ndarray, weights: np.ndarray | None = None
) -> float | None:
    """The expected gap between probability and frequency, over ten bins of equal width."""
    if len(positive) == 0:
        return None
    if weights is not None:  # which torchmetrics does not take
        gaps = np.bincount(_bins(probability), weights * (probability - positive))
        return float(np.abs(gaps).sum() / weights.sum())
    # torchmetrics would give exactly 1 a bin of its own.
    inputs = _tensors(positive, np.minimum(probability, 1 - 1e-7))
    return float(tm.binary_calibration_error(*inputs, n_bins=_CALIBRATION_BINS))


def curves(positive: np.ndarray, probability: np.ndarray) -> dict[str, np.ndarray]:
    """ROC, precision-recall and calibration curves. Both classes must occur."""
    inputs = _tensors(positive, probability)
    false_rate, true_rate, _ = tm.binary_roc(*inputs)
    precision, recall, _ = tm.binary_precision_recall_curve(*inputs)
    bins = _bins(probability)
    counts = np.bincount(bins)
    filled = counts > 0
    return {
        "false_positive_rate": false_rate.numpy(),
        "true_positive_rate": true_rate.numpy(),
        "precision": precision.numpy(),
        "recall": recall.numpy(),
        "bin_probability": np.bincount(bins, probability)[filled] / counts[filled],
        "bin_frequency": np.bincount(bins, positive)[filled] / counts[filled],
        "bin_count": counts[filled],
    }


def _further_metrics(cases: Cases, confusion: np.ndarray) -> dict[str, Any]:
    """With several classes, the AUPRC and the NPV are means, and the Brier score is a sum."""
    metrics: dict[str, Any] = dict.fromkeys(FURTHER_METRICS)
    if not len(cases.actual):
        return metrics
    judged = [1] if cases.binary else np.flatnonzero(confusion.sum(axis=1))
    marks = cases.actual[:, None] == np.arange(len(confusion))
    areas = [auprc(marks[:, index], cases.probabilities[:, index]) for index in judged]
    hits, actual, called = margins = margins_of(confusion)
    not_called = len(cases.actual) - called
    npv = ratio(not_called - (actual - hits), not_called)
    errors = ((cases.probabilities - marks) ** 2).mean(axis=0)
    metrics["auprc"] = _number(mean_of_defined(np.array(areas, dtype=float)))
    metrics["npv"] = _number(mean_of_defined(npv[judged]))
    metrics["brier_score"] = float(errors[1] if cases.binary else errors.sum())
    if cases.binary:
        specificity, sensitivity = class_ratios(margins)["sensitivity"]
        metrics["positive_likelihood_ratio"] = _number(ratio(sensitivity, 1 - specificity))
        metrics["negative_likelihood_ratio"] = _number(ratio(1 - sensitivity, specificity))
        metrics["calibration_slope"] = calibration_slope(marks[:, 1], cases.probabilities[:, 1])
    return metrics


def _class_metrics(cases: Cases, classes: Sequence[str]) -> dict[str, Any]:
    actual, predicted = cases.actual.astype(np.int64), cases.predicted.astype(np.int64)
    areas = [
        auroc(actual == index, cases.probabilities[:, index])
        for index in ([1] if cases.binary else range(len(classes)))
    ]
    confusion = confusion_of(actual, predicted, len(classes))
    metrics = confusion_metrics(confusion, classes, cases.binary)
    metrics["auroc"] = _number(mean_of_defined(np.array(areas, dtype=float)))
    return metrics | _further_metrics(cases, confusion)


def _with_intervals(metrics: dict[str, Any], extremes: Extremes | None) -> dict[str, Any]:
    values = {name: metrics[name] for name in HEADLINE_METRICS}
    return metrics | {"intervals": intervals_around(values, extremes) if extremes else {}}


def _label_metrics(cases: LabelCases, classes: Sequence[str], intervals: bool) -> dict[str, Any]:
    """Each class is a binary target. The means are over those that have both kinds of case."""
    per_class, extremes = {}, []
    for name, own, counts in zip(classes, cases.by_class, cases.counted, strict=True):
        found = _class_metrics(own, ("no", "yes"))
        kept = *HEADLINE_METRICS, *FURTHER_METRICS, "confusion"
        per_class[name] = {metric: found[metric] for metric in kept}
        per_class[name] |= {"count": int(own.actual.sum()), "labelled": len(own.actual)}
        if intervals and counts and own.owners > 1:
            extremes.append(extremes_of(own, None))
            per_class[name] = _with_intervals(per_class[name], extremes[-1])
    counted = list(compress(per_class.values(), cases.counted))
    # A class that occurs but is never predicted must lower the mean precision, not drop out of it.
    metrics: dict[str, Any] = {
        metric: float(np.mean([own[metric] or 0 for own in counted])) if counted else None
        for metric in (*HEADLINE_METRICS, *FURTHER_METRICS[:3])
    }
    metrics |= dict.fromkeys(FURTHER_METRICS[3:])
    metrics |= {"count": len(cases.actual), "classes": list(classes), "per_class": per_class}
    if not intervals:
        return metrics
    return _with_intervals(metrics, mean_extremes(extremes, HEADLINE_METRICS) if extremes else None)


def metrics_of(cases: AnyCases, classes: Sequence[str], intervals: bool = True) -> dict[str, Any]:
    """All metrics. With several classes the AUROC is the mean of each against the rest."""
    patients = len(np.unique(cases.patients))
    if isinstance(cases, LabelCases):
        metrics = _label_metrics(cases, classes, intervals)
    else:
        metrics = _class_metrics(cases, classes)
        if intervals:
            extremes = extremes_of(cases, metrics["f1"]) if patients > 1 else None
            metrics = _with_intervals(metrics, extremes)
    return metrics | {"patients": patients} if intervals else metrics
