"""The metrics that follow from a confusion matrix, for a whole stack of matrices at once.

They are NaN where they are 0/0, rather than torchmetrics' 0.
"""

import numpy as np


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    undefined = np.full(np.broadcast(numerator, denominator).shape, np.nan)
    return np.divide(numerator, denominator, out=undefined, where=denominator > 0)


def mean_of_defined(values: np.ndarray) -> np.ndarray:
    """Over the first axis."""
    return ratio(np.nansum(values, axis=0), np.isfinite(values).sum(axis=0))


def margins_of(confusion: np.ndarray) -> np.ndarray:
    """(actual, predicted, ...) -> (3, classes, ...): each class's hits, cases and predictions."""
    hits = np.einsum("ii...->i...", confusion)
    return np.stack([hits, confusion.sum(axis=1), confusion.sum(axis=0)]).astype(np.float64)


def class_ratios(margins: np.ndarray) -> dict[str, np.ndarray]:
    """(classes, ...) for each metric."""
    hits, actual, called = margins
    others = actual.sum(axis=0) - actual
    return {
        "sensitivity": ratio(hits, actual),
        "specificity": ratio(others - (called - hits), others),
        "precision": ratio(hits, called),
        "f1": ratio(2 * hits, actual + called),
    }


def overall_ratios(margins: np.ndarray, binary: bool) -> dict[str, np.ndarray]:
    hits, actual, called = margins
    total, right = actual.sum(axis=0), hits.sum(axis=0)
    chance = (actual * called).sum(axis=0)
    per_class = class_ratios(margins)
    if binary:
        averaged = {name: values[1] for name, values in per_class.items()}
    else:
        # A class that occurs but is never predicted must lower the mean, not drop out of it.
        never_called = (actual > 0) & (called == 0)
        per_class["precision"] = np.where(never_called, 0.0, per_class["precision"])
        averaged = {
            name: mean_of_defined(np.where(actual > 0, values, np.nan))
            for name, values in per_class.items()
        }
    return {
        "accuracy": ratio(right, total),
        **averaged,
        "kappa": ratio(total * right - chance, total * total - chance),
        "balanced_accuracy": mean_of_defined(per_class["sensitivity"]),
    }
