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
_POSITIVE_NAMES = ("mi", "1", "1.0", "true")
_NO_PATIENT = ("", "nan", "None", "<NA>", "NaT")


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


def _class_indices(
    truth: np.ndarray, classes: Sequence[Any], cases: int
) -> tuple[np.ndarray, bool]:
    """With whether `truth` holds the places of the classes, and not the classes themselves."""
    if truth.shape != (cases,):
        advice = " For several labels a case, pass kind='multilabel'." * (truth.ndim == 2)
        raise UsageError(f"truth must have the shape ({cases},), not {truth.shape}.{advice}")
    labels, places = truth.tolist(), range(len(classes))
    names = {key: place for place in places for key in (str(classes[place]), classes[place])}
    by_place: dict[Any, int] = dict(zip(places, places, strict=True))
    as_text = [str(int(one)) if isinstance(one, int) else one for one in labels]
    for known, own in ((names, labels), (names, as_text), (by_place, labels)):
        if all(label in known for label in own):
            return np.array([known[label] for label in own]), known is by_place
    strange = [one for one in labels if one not in names and one not in by_place]
    found = repr(strange[0]) if strange else "both names and numbers of classes"
    raise UsageError(
        f"truth holds {found}. Give numbers from 0 to {len(classes) - 1}, or the names of "
        f"`classes`: {', '.join(map(str, classes))}. Leave out cases without a label."
    )


def _positive_place(classes: Sequence[Any], positive: Any) -> int:
    names = [str(name) for name in classes]
    if positive is None:
        usual = (at for at, name in enumerate(names) if name.lower() in _POSITIVE_NAMES)
        return next(usual, 1)
    if positive not in classes and str(positive) not in names:
        raise UsageError(f"positive must be one of classes ({', '.join(names)}), not {positive!r}.")
    return classes.index(positive) if positive in classes else names.index(str(positive))


def _patient_numbers(patients: ArrayLike | None, cases: int) -> np.ndarray:
    if patients is None:
        return np.arange(cases)
    names = _array(patients).astype(str)
    if names.shape != (cases,):
        raise UsageError(f"patients must have the shape ({cases},), not {names.shape}.")
    if missing := np.isin(np.char.strip(names), _NO_PATIENT).sum():
        raise UsageError(
            f"patients is empty or NaN for {missing} of the {cases} cases, which would count as "
            "one patient. Name each case's patient, or pass patients=None."
        )
    return np.unique(names, return_inverse=True)[1]


def _cases(
    truth: ArrayLike,
    probabilities: ArrayLike,
    patients: ArrayLike | None,
    classes: Sequence[Any] | None,
    threshold: float,
    kind: KindName | None,
    positive: Any,
) -> tuple[list[str], AnyCases]:
    """With the names of the classes, of which a binary target's positive one comes second."""
    check_choice("kind", kind, (*KINDS, None))
    cut = _array(threshold)
    if cut.shape or cut.dtype.kind not in "iuf":
        raise UsageError(f"threshold must be a number from 0 to 1, not {threshold!r}.")
    check_range("threshold", float(cut), 0, 1)
    given = _array(probabilities)
    scores = _probabilities(given, kind)
    cases, count = scores.shape
    own = KINDS[kind] if kind else BINARY if count == 2 else MULTICLASS
    if classes is None:
        classes = MI.classes if own is BINARY else [str(index) for index in range(count)]
    classes = [name.item() if hasattr(name, "item") else name for name in classes]
    names = list(map(str, classes))
    if len(set(names)) != count or len(names) != count:
        raise UsageError(f"classes must name each of the {count} classes once, not {classes}.")
    if positive is not None and own is not BINARY:
        raise UsageError(f"positive is for a binary target, not a {own.name} one. Leave it out.")
    owners = _patient_numbers(patients, cases)
    if own is MULTILABEL:
        actual = _marks(_array(truth), scores.shape)
    else:
        actual, by_place = _class_indices(_array(truth), classes, cases)
    if own is BINARY:
        place = _positive_place(classes, positive)
        if by_place and _array(truth).dtype == bool:
            actual = np.where(actual, place, 1 - place)
        elif by_place and place == 0 and given.size == cases and positive is None:
            raise UsageError(
                f"With classes {names}, it is not clear whether a 1 in truth and the probabilities "
                f"stand for {names[0]} or for {names[1]}. Give truth as the names of the classes, "
                f"and the probabilities of {names[0]}."
            )
        # A single column is the positive class's, and was put second.
        scores = scores[:, [place if given.size > cases else 1]]
        actual, names = (actual == place).astype(int), [names[1 - place], names[place]]
    if not (known := is_scored(actual)).any():
        raise UsageError("truth holds no known label. Give at least one.")
    decisions = own.decide(scores[known], cut)
    return names, cases_for(own, actual[known], decisions, scores[known], owners[known])


def evaluate_scores(
    truth: ArrayLike,
    probabilities: ArrayLike,
    patients: ArrayLike | None = None,
    *,
    classes: Sequence[Any] | None = None,
    threshold: float = 0.5,
    kind: KindName | None = None,
    positive: Any = None,
) -> dict[str, Any]:
    """Compute our metrics, with 95% confidence intervals, for the probabilities of any model.

    A case is whatever you have scored: a beat, a recording or a patient. The arguments may be
    lists, NumPy arrays or tensors.

    Args:
        truth: The true class of each case, of shape (cases,). It holds the classes themselves, as
            `classes` names them, or else their indices. For a multilabel target it has the shape
            (cases, classes), and holds 1, 0, and -1 or NaN for unknown.
        probabilities: The predicted probabilities, of shape (cases, classes), with the columns in
            the order of `classes`. For a binary target, the shape (cases,) gives the probability of
            the positive class. Logits are refused, so apply a softmax or a sigmoid first.
        patients: The patient of each case, of shape (cases,). Without it, the intervals treat
            every case as another patient, and are too narrow if patients have several cases.
        classes: The name of each class. By default two classes are "no MI" and "MI" (myocardial
            infarction), and any other classes are numbered from 0.
        threshold: The probability from which a case is classified as positive. It applies to a
            binary target, and to every class of a multilabel one. A multiclass case is classified
            as its most likely class.
        kind: "binary", "multiclass" or "multilabel". By default two classes are binary, and more
            are multiclass.
        positive: The positive class of a binary target. By default it is the class named MI, 1 or
            True, or else the second class.

    Returns:
        The metrics, in the form of one level of [`metrics.json`](evaluation.md#metrics).
            `accuracy`, `sensitivity`, `specificity`, `kappa`, `auroc`, `balanced_accuracy`,
            `precision` and `f1` each have a `[low, high]` under `intervals`. `auprc`, `npv` and
            `brier_score` have no interval. Nor have `positive_likelihood_ratio`,
            `negative_likelihood_ratio`, `calibration_slope` and `calibration_error`, which are for
            a binary target. A metric that is undefined is None.

    Raises:
        MiDlError: The shapes do not agree, a label is unknown, or the values are not
            probabilities.

    Examples:
        >>> import mi_dl
        >>> truth, probabilities = [0, 0, 1, 1], [0.1, 0.6, 0.7, 0.9]
        >>> metrics = mi_dl.evaluate_scores(truth, probabilities, patients=["a", "b", "c", "d"])
        >>> metrics["sensitivity"], metrics["specificity"], metrics["auroc"]
        (1.0, 0.5, 1.0)
        >>> low, high = metrics["intervals"]["auroc"]

        With classes of your own, say which one is positive:

        >>> truth, classes = ["sinus", "sinus", "AF", "AF"], ["AF", "sinus"]
        >>> metrics = mi_dl.evaluate_scores(truth, probabilities, classes=classes, positive="AF")
        >>> metrics["sensitivity"]
        1.0
    """
    names, own = _cases(truth, probabilities, patients, classes, threshold, kind, positive)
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
    classes: Sequence[Any] | None = None,
    threshold: float | tuple[float, float] = 0.5,
    kind: KindName | None = None,
    positive: Any = None,
) -> dict[str, dict[str, Any]]:
    """Compare two models on the same cases, with a 95% confidence interval for each difference.

    The comparison is [paired](evaluation.md#comparing), which is more sensitive than looking at
    whether two separate intervals overlap. If an interval contains 0, the models are not
    significantly different by that metric.

    Args:
        truth: The true class of each case, as in `evaluate_scores`: the classes themselves, or
            else their indices.
        first: The first model's probabilities, of shape (cases, classes). For a binary target, the
            shape (cases,) gives the probability of the positive class.
        second: The second model's probabilities for the same cases, in the same order.
        patients: The patient of each case, of shape (cases,). Without it, the intervals treat
            every case as another patient.
        classes: The name of each class, as in `evaluate_scores`.
        threshold: The probability from which a case is classified as positive. Give one number for
            both models, or a pair with each model's own.
        kind: "binary", "multiclass" or "multilabel", as in `evaluate_scores`.
        positive: The positive class of a binary target. By default it is the class named MI, 1 or
            True, or else the second class.

    Returns:
        `{metric: {"difference": first - second, "interval": [low, high]}}` for each of the eight
            metrics to which `evaluate_scores` gives an interval. What is undefined is None.

    Raises:
        MiDlError: The shapes do not agree, a label is unknown, or the values are not
            probabilities.

    Examples:
        >>> import mi_dl
        >>> truth = [0, 0, 0, 0, 1, 1, 1, 1]
        >>> first = [0.1, 0.2, 0.3, 0.4, 0.6, 0.7, 0.8, 0.9]
        >>> second = [0.1, 0.2, 0.3, 0.7, 0.4, 0.6, 0.8, 0.9]
        >>> accuracy = mi_dl.compare_scores(truth, first, second)["accuracy"]
        >>> accuracy["difference"]
        0.25
        >>> low, high = accuracy["interval"]
        >>> low < 0 < high  # eight cases are too few for a significant difference
        True
    """
    given = _array(threshold)
    if given.shape not in ((), (1,), (2,)):
        raise UsageError(f"threshold must be one number, or one for each model, not {threshold!r}.")
    thresholds = np.broadcast_to(given, 2).tolist()
    one, other = (
        _cases(truth, scores, patients, classes, own, kind, positive)[1]
        for scores, own in zip((first, second), thresholds, strict=True)
    )
    if one.probabilities.shape != other.probabilities.shape:
        raise UsageError(
            f"first has {one.probabilities.shape[1]} classes and second "
            f"{other.probabilities.shape[1]}. Give both for the same classes."
        )
    return paired_differences([one], [other])
