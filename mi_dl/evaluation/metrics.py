"""Classification metrics and their intervals.

torchmetrics gives the confusion matrix, AUROC, curves and calibration error. The ratios that follow
from a confusion matrix are worked out here, on a whole stack of matrices at once for the
bootstrap, and are None where they are 0/0 rather than torchmetrics' 0.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torchmetrics.functional import classification as tm

RESAMPLES = 1000
_CALIBRATION_BINS = 10
_MAX_WEIGHTS_AT_ONCE = 1 << 22


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    undefined = np.full(np.broadcast(numerator, denominator).shape, np.nan)
    return np.divide(numerator, denominator, out=undefined, where=denominator > 0)


def _mean_of_defined(values: np.ndarray) -> np.ndarray:
    return _ratio(np.nansum(values, axis=-1), np.isfinite(values).sum(axis=-1))


def _number(value: Any) -> float | None:
    return float(value) if np.isfinite(value) else None


def _class_ratios(confusion: np.ndarray) -> dict[str, np.ndarray]:
    hits = np.diagonal(confusion, axis1=-2, axis2=-1)
    actual, called = confusion.sum(axis=-1), confusion.sum(axis=-2)
    others = actual.sum(axis=-1, keepdims=True) - actual
    return {
        "sensitivity": _ratio(hits, actual),
        "specificity": _ratio(others - (called - hits), others),
        "precision": _ratio(hits, called),
        "f1": _ratio(2 * hits, actual + called),
    }


def _ratios(confusion: np.ndarray, binary: bool) -> dict[str, np.ndarray]:
    """The metrics of (..., actual, predicted) counts."""
    confusion = confusion.astype(np.float64)
    actual, called = confusion.sum(axis=-1), confusion.sum(axis=-2)
    total, hits = actual.sum(axis=-1), np.trace(confusion, axis1=-2, axis2=-1)
    chance = (actual * called).sum(axis=-1)
    per_class = _class_ratios(confusion)
    if binary:
        averaged = {name: values[..., 1] for name, values in per_class.items()}
    else:
        # A class that occurs but is never predicted must lower the mean, not drop out of it.
        never_called = (actual > 0) & (called == 0)
        per_class["precision"] = np.where(never_called, 0.0, per_class["precision"])
        averaged = {
            name: _mean_of_defined(np.where(actual > 0, values, np.nan))
            for name, values in per_class.items()
        }
    return {
        "accuracy": _ratio(hits, total),
        **averaged,
        "kappa": _ratio(total * hits - chance, total * total - chance),
        "balanced_accuracy": _mean_of_defined(per_class["sensitivity"]),
    }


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
    ratios = _ratios(confusion, len(classes) == 2 if binary is None else binary)
    per_class = _class_ratios(confusion.astype(np.float64))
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


def calibration_error(positive: np.ndarray, probability: np.ndarray) -> float | None:
    """The expected gap between probability and frequency, over ten bins of equal width."""
    if len(positive) == 0:
        return None
    # torchmetrics would give exactly 1 a bin of its own.
    inputs = _tensors(positive, np.minimum(probability, 1 - 1e-7))
    return float(tm.binary_calibration_error(*inputs, n_bins=_CALIBRATION_BINS))


def curves(positive: np.ndarray, probability: np.ndarray) -> dict[str, np.ndarray]:
    """ROC, precision-recall and calibration curves. Both classes must occur."""
    inputs = _tensors(positive, probability)
    false_rate, true_rate, _ = tm.binary_roc(*inputs)
    precision, recall, _ = tm.binary_precision_recall_curve(*inputs)
    bins = np.minimum((probability * _CALIBRATION_BINS).astype(int), _CALIBRATION_BINS - 1)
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


def _weighted_auroc(positive: np.ndarray, score: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The AUROC for each row of (resamples, cases) weights; a tie counts half."""
    order = np.argsort(score, kind="stable")
    starts = np.flatnonzero(np.diff(score[order], prepend=-np.inf) > 0)
    ordered = weights[:, order]
    positives = np.add.reduceat(ordered * positive[order], starts, axis=1)
    negatives = np.add.reduceat(ordered, starts, axis=1) - positives
    wins = (positives * (negatives.cumsum(axis=1) - 0.5 * negatives)).sum(axis=1)
    return _ratio(wins, positives.sum(axis=1) * negatives.sum(axis=1))


def _intervals(
    actual: np.ndarray,
    predicted: np.ndarray,
    probabilities: np.ndarray,
    patients: np.ndarray,
    binary: bool,
) -> dict[str, list[float] | None]:
    """95% percentile intervals, resampling patients: the beats of one are not independent."""
    n_classes = probabilities.shape[1]
    names, owner = np.unique(patients, return_inverse=True)
    if len(names) < 2:
        return {}
    own_counts = np.zeros((len(names), n_classes * n_classes))
    np.add.at(own_counts, (owner, actual * n_classes + predicted), 1)

    rng = np.random.default_rng(0)
    draws: dict[str, list[np.ndarray]] = {}
    at_once = max(1, _MAX_WEIGHTS_AT_ONCE // len(actual))
    for done in range(0, RESAMPLES, at_once):
        picks = rng.integers(len(names), size=(min(at_once, RESAMPLES - done), len(names)))
        weights = np.stack([np.bincount(pick, minlength=len(names)) for pick in picks]).astype(
            float
        )
        values = _ratios((weights @ own_counts).reshape(-1, n_classes, n_classes), binary)
        case_weights = weights[:, owner]
        areas = [
            _weighted_auroc(actual == index, probabilities[:, index], case_weights)
            for index in ([1] if binary else range(n_classes))
        ]
        values["auroc"] = _mean_of_defined(np.stack(areas, axis=-1))
        for name, value in values.items():
            draws.setdefault(name, []).append(value[np.isfinite(value)])

    pooled = {name: np.concatenate(parts) for name, parts in draws.items()}
    return {
        name: np.percentile(values, [2.5, 97.5]).tolist() if len(values) else None
        for name, values in pooled.items()
    }


def classification_metrics(
    actual: np.ndarray,
    predicted: np.ndarray,
    probabilities: np.ndarray,
    classes: Sequence[str],
    patients: np.ndarray | None = None,
    binary: bool | None = None,
) -> dict[str, Any]:
    """All metrics of class indices and (cases, classes) probabilities; intervals given `patients`.

    With more than two classes the AUROC is the mean of each class against the rest.
    """
    binary = len(classes) == 2 if binary is None else binary
    actual, predicted = actual.astype(np.int64), predicted.astype(np.int64)
    areas = [
        auroc(actual == index, probabilities[:, index])
        for index in ([1] if binary else range(len(classes)))
    ]
    metrics = confusion_metrics(confusion_of(actual, predicted, len(classes)), classes, binary)
    metrics["auroc"] = _number(_mean_of_defined(np.array(areas, dtype=float)))
    if patients is not None:
        metrics["patients"] = len(np.unique(patients))
        metrics["intervals"] = _intervals(actual, predicted, probabilities, patients, binary)
    return metrics
