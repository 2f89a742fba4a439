"""Our metrics for predictions that were made elsewhere."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mi_dl.argument_checks import check_range
from mi_dl.errors import UsageError
from mi_dl.evaluation.metrics import calibration_error, classification_metrics
from mi_dl.evaluation.paired import Cases, paired_differences
from mi_dl.evaluation.summary import DETECTION_CLASSES

# Wide enough for a softmax that was taken in bfloat16.
_SUM_TOLERANCE = 0.02


def _array(values: Any) -> np.ndarray:
    if hasattr(values, "detach"):  # a tensor, on any device
        values = values.detach().cpu().tolist()
    try:
        return np.asarray(values)
    except ValueError as error:
        raise UsageError("truth, probabilities and patients must be regular arrays.") from error


def _probabilities(values: ArrayLike) -> np.ndarray:
    """(cases, classes)."""
    given = _array(values)
    if given.dtype.kind not in "biuf" or given.ndim not in (1, 2) or given.size == 0:
        raise UsageError(
            "probabilities must be numbers of shape (cases,) or (cases, classes), not "
            f"{given.dtype} of shape {given.shape}."
        )
    given = given.reshape(len(given), -1).astype(np.float64)
    if given.shape[1] == 1:
        given = np.hstack([1 - given, given])
    if not ((given >= 0).all() and (np.abs(given.sum(axis=1) - 1) <= _SUM_TOLERANCE).all()):
        raise UsageError(
            "probabilities must lie between 0 and 1, and each row must sum to 1. For logits, "
            "apply a sigmoid or a softmax first."
        )
    return given


def _class_indices(truth: np.ndarray, classes: Sequence[str]) -> np.ndarray:
    known: dict[Any, int] = {index: index for index in range(len(classes))}
    known |= {name: index for index, name in enumerate(classes)}
    if unknown := [label for label in truth.tolist() if label not in known]:
        raise UsageError(
            f"truth holds {unknown[0]!r}. Give numbers from 0 to {len(classes) - 1}, or the "
            f"names of `classes`: {', '.join(classes)}."
        )
    return np.array([known[label] for label in truth.tolist()])


def _cases(
    truth: ArrayLike,
    probabilities: ArrayLike,
    patients: ArrayLike | None,
    classes: Sequence[str] | None,
    threshold: float,
) -> tuple[list[str], Cases]:
    """With the names of the classes."""
    scores = _probabilities(probabilities)
    cases, count = scores.shape
    check_range("threshold", threshold, 0, 1)
    if classes is None:
        classes = DETECTION_CLASSES if count == 2 else [str(index) for index in range(count)]
    if len(set(classes)) != count or len(classes) != count:
        raise UsageError(f"classes must name each of the {count} classes once, not {classes}.")
    labels = _array(truth)
    owners = np.arange(cases) if patients is None else _array(patients).astype(str)
    for name, values in (("truth", labels), ("patients", owners)):
        if values.shape != (cases,):
            raise UsageError(f"{name} must have the shape ({cases},), not {values.shape}.")
    names = list(map(str, classes))
    predicted = scores[:, 1] >= threshold if count == 2 else scores.argmax(axis=1)
    return names, Cases(_class_indices(labels, names), predicted, scores, owners, count == 2)


def evaluate_scores(
    truth: ArrayLike,
    probabilities: ArrayLike,
    patients: ArrayLike | None = None,
    *,
    classes: Sequence[str] | None = None,
    threshold: float = 0.5,
) -> dict[str, Any]:
    """Return one level of metrics.json, with its 95% intervals.

    Args:
        truth: (cases,) the index or name of each true class; 1 or True is MI.
        probabilities: (cases,) of MI, or (cases, classes).
        patients: (cases,) whose each case is. Without it, every case counts as another patient.
        classes: a name for each class.
        threshold: with two classes, the probability from which the second is called.
    """
    names, own = _cases(truth, probabilities, patients, classes, threshold)
    metrics = classification_metrics(
        own.actual, own.predicted, own.probabilities, names, own.patients
    )
    if own.binary:
        metrics["calibration_error"] = calibration_error(own.actual == 1, own.probabilities[:, 1])
    return metrics


def compare_scores(
    truth: ArrayLike,
    first: ArrayLike,
    second: ArrayLike,
    patients: ArrayLike | None = None,
    *,
    classes: Sequence[str] | None = None,
    threshold: float | tuple[float, float] = 0.5,
) -> dict[str, dict[str, Any]]:
    """Return {metric: {"difference": first - second, "interval": [low, high]}}, paired, at 95%.

    Where the interval holds 0, the two cannot be told apart. What is undefined is None.

    Args:
        first, second: two models' probabilities for the same cases, as in `evaluate_scores`.
        threshold: one for both, or each model's own.
    """
    thresholds = np.broadcast_to(_array(threshold), 2).tolist()
    one, other = (
        _cases(truth, scores, patients, classes, own)[1]
        for scores, own in zip((first, second), thresholds, strict=True)
    )
    if one.probabilities.shape != other.probabilities.shape:
        raise UsageError(
            f"first has {one.probabilities.shape[1]} classes and second "
            f"{other.probabilities.shape[1]}. Give both for the same classes."
        )
    return paired_differences([one], [other])
