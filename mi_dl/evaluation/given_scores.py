"""Our metrics for predictions that were made elsewhere."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mi_dl.argument_checks import check_choice, check_range
from mi_dl.errors import UsageError
from mi_dl.evaluation.cases import AnyCases, Cases, cases_for
from mi_dl.evaluation.metrics import calibration_error, metrics_of
from mi_dl.evaluation.paired import paired_differences
from mi_dl.targets.infarction import MI
from mi_dl.targets.kinds import BINARY, KINDS, MULTICLASS, MULTILABEL, UNKNOWN, KindName, is_scored

# Wide enough for a softmax that was taken in bfloat16.
_SUM_TOLERANCE = 0.02


def _array(values: Any) -> np.ndarray:
    if hasattr(values, "detach"):  # a tensor, on any device
        values = values.detach().cpu().tolist()
    try:
        return np.asarray(values)
    except ValueError as error:
        raise UsageError("truth, probabilities and patients must be regular arrays.") from error


def _probabilities(values: ArrayLike, kind: KindName | None) -> np.ndarray:
    """(cases, classes)."""
    given = _array(values)
    if given.dtype.kind not in "biuf" or given.ndim not in (1, 2) or given.size == 0:
        raise UsageError(
            "probabilities must be numbers of shape (cases,) or (cases, classes), not "
            f"{given.dtype} of shape {given.shape}."
        )
    given = given.reshape(len(given), -1).astype(np.float64)
    if kind == MULTILABEL.name:
        if not ((given >= 0) & (given <= 1)).all():
            raise UsageError("probabilities must lie between 0 and 1. For logits, apply a sigmoid.")
        return given
    if given.shape[1] == 1:
        given = np.hstack([1 - given, given])
    if not ((given >= 0).all() and (np.abs(given.sum(axis=1) - 1) <= _SUM_TOLERANCE).all()):
        raise UsageError(
            "probabilities must lie between 0 and 1, and each row must sum to 1. For logits, "
            "apply a sigmoid or a softmax first; for a probability of each of several labels, "
            "pass kind='multilabel'."
        )
    if kind == BINARY.name and given.shape[1] != 2:
        raise UsageError(f"A binary target has two classes, not {given.shape[1]}. Leave out kind.")
    return given


def _marks(truth: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Of a multilabel target."""
    truth = truth[:, None] if truth.ndim == 1 else truth
    try:
        marks = np.nan_to_num(truth.astype(np.float64), nan=UNKNOWN)
    except (TypeError, ValueError):
        marks = np.empty(0)
    if marks.shape != shape or not np.isin(marks, (1, 0, UNKNOWN)).all():
        raise UsageError(f"truth must have the shape {shape}, and hold 1, 0, or -1 for unknown.")
    return marks.astype(int)


def _class_indices(truth: np.ndarray, classes: Sequence[str], cases: int) -> np.ndarray:
    if truth.shape != (cases,):
        advice = " For several labels a case, pass kind='multilabel'." * (truth.ndim == 2)
        raise UsageError(f"truth must have the shape ({cases},), not {truth.shape}.{advice}")
    known: dict[Any, int] = {index: index for index in range(len(classes))}
    known |= {name: index for index, name in enumerate(classes)}
    if unknown := [label for label in truth.tolist() if label not in known]:
        raise UsageError(
            f"truth holds {unknown[0]!r}. Give numbers from 0 to {len(classes) - 1}, or the "
            f"names of `classes`: {', '.join(classes)}. Leave out cases without a label."
        )
    return np.array([known[label] for label in truth.tolist()])


def _cases(
    truth: ArrayLike,
    probabilities: ArrayLike,
    patients: ArrayLike | None,
    classes: Sequence[str] | None,
    threshold: float,
    kind: KindName | None,
) -> tuple[list[str], AnyCases]:
    """With the names of the classes."""
    check_choice("kind", kind, (*KINDS, None))
    check_range("threshold", threshold, 0, 1)
    scores = _probabilities(probabilities, kind)
    cases, count = scores.shape
    own = KINDS[kind] if kind else BINARY if count == 2 else MULTICLASS
    if classes is None:
        classes = MI.classes if own is BINARY else [str(index) for index in range(count)]
    if len(set(classes)) != count or len(classes) != count:
        raise UsageError(f"classes must name each of the {count} classes once, not {classes}.")
    names = list(map(str, classes))
    owners = np.arange(cases) if patients is None else _array(patients).astype(str)
    if owners.shape != (cases,):
        raise UsageError(f"patients must have the shape ({cases},), not {owners.shape}.")
    if own is MULTILABEL:
        actual = _marks(_array(truth), scores.shape)
    else:
        actual = _class_indices(_array(truth), names, cases)
    if not (known := is_scored(actual)).any():
        raise UsageError("truth holds no known label. Give at least one.")
    scores = scores[known, 1:] if own is BINARY else scores[known]
    decisions = own.decide(scores, np.asarray(threshold))
    return names, cases_for(own, actual[known], decisions, scores, owners[known])


def evaluate_scores(
    truth: ArrayLike,
    probabilities: ArrayLike,
    patients: ArrayLike | None = None,
    *,
    classes: Sequence[str] | None = None,
    threshold: float = 0.5,
    kind: KindName | None = None,
) -> dict[str, Any]:
    """Return one level of metrics.json, with its 95% intervals.

    Args:
        truth: (cases,) the index or name of each true class; 1 or True is MI.
        probabilities: (cases,) of MI, or (cases, classes).
        patients: (cases,) whose each case is. Without it, every case counts as another patient.
        classes: a name for each class.
        threshold: with two classes, the probability from which the second is called.
        kind: by default binary for two classes, else multiclass. For "multilabel", `truth` is
            (cases, classes) of 1, 0, and -1 or NaN for unknown, and `threshold` is every class's.
    """
    names, own = _cases(truth, probabilities, patients, classes, threshold, kind)
    metrics = metrics_of(own, names)
    if isinstance(own, Cases) and own.binary:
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
    kind: KindName | None = None,
) -> dict[str, dict[str, Any]]:
    """Return {metric: {"difference": first - second, "interval": [low, high]}}, paired, at 95%.

    Where the interval holds 0, the two cannot be told apart. What is undefined is None.

    Args:
        first, second: two models' probabilities for the same cases, as in `evaluate_scores`.
        threshold: one for both, or each model's own.
    """
    thresholds = np.broadcast_to(_array(threshold), 2).tolist()
    one, other = (
        _cases(truth, scores, patients, classes, own, kind)[1]
        for scores, own in zip((first, second), thresholds, strict=True)
    )
    if one.probabilities.shape != other.probabilities.shape:
        raise UsageError(
            f"first has {one.probabilities.shape[1]} classes and second "
            f"{other.probabilities.shape[1]}. Give both for the same classes."
        )
    return paired_differences([one], [other])
