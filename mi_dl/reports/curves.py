"""The lines that the HTML reports and the figures for a manuscript both draw."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mi_dl.evaluation.metrics import curves
from mi_dl.evaluation.predictions_table import Predictions
from mi_dl.evaluation.scores import group_means
from mi_dl.targets.kinds import BINARY
from mi_dl.targets.target import Target

Points = tuple[np.ndarray, np.ndarray]


class Curves(NamedTuple):
    """Of one class against the rest, by record."""

    label: str
    roc: Points
    precision_recall: Points
    calibration: Points


def curves_of(target: Target, run: Predictions) -> Iterator[Curves]:
    """For each class that was tested on both kinds of case. A binary target's has no label."""
    # A cross-validation by beat has a row for each record and fold.
    _, first, record = np.unique(run.records, return_index=True, return_inverse=True)
    marks = target.kind.column_marks(run.truths[target.name][first], target.classes)
    probabilities = group_means(run.scores.probabilities[target.name], record)
    columns = zip(target.columns, marks.T, probabilities.T, strict=True)
    for column, own, probability in columns:
        if 0 in own and 1 in own:
            found = curves(own[own >= 0] == 1, probability[own >= 0])
            # Drawn as steps: a straight line between two points of this curve overstates precision.
            recall, precision = np.repeat(found["recall"], 2), np.repeat(found["precision"], 2)
            yield Curves(
                "" if target.kind is BINARY else column,
                (found["false_positive_rate"], found["true_positive_rate"]),
                (recall[1:-1], precision[:-2]),
                (found["bin_probability"], found["bin_frequency"]),
            )


def learning_curves(
    history: Sequence[Mapping[str, Any]], stage: str, metric: str
) -> Iterator[tuple[str, Points]]:
    """For each fold, the curve of "training" and then that of "validation"."""
    folds: dict[int, list[Mapping[str, Any]]] = {}
    for epoch in history:
        if epoch["stage"] == stage:
            folds.setdefault(epoch["fold"], []).append(epoch)
    for epochs in folds.values():
        numbers = np.array([epoch["epoch"] for epoch in epochs])
        for part, label in (("train", "training"), ("validation", "validation")):
            yield label, (numbers, np.array([one.get(f"{part}_{metric}") for one in epochs], float))
