"""Classification metrics and their intervals.

torchmetrics gives the confusion matrix, AUROC, curves and calibration error. What is 0/0 is None.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torchmetrics.functional import classification as tm

from mi_dl.evaluation.intervals import confidence_intervals
from mi_dl.evaluation.ratios import class_ratios, margins_of, mean_of_defined, overall_ratios

_CALIBRATION_BINS = 10
_WITH_INTERVALS = (
    "accuracy",
    "sensitivity",
    "specificity",
    "precision",
    "f1",
    "kappa",
    "balanced_accuracy",
    "auroc",
)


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
    metrics["auroc"] = _number(mean_of_defined(np.array(areas, dtype=float)))
    if patients is not None:
        metrics["patients"] = len(np.unique(patients))
        values = {name: metrics[name] for name in _WITH_INTERVALS}
        metrics["intervals"] = confidence_intervals(
            values, actual, predicted, probabilities, patients, binary
        )
    return metrics
