"""A run's most confident errors, as the tables of its report."""

from typing import Any, NamedTuple

import numpy as np

from mi_dl.evaluation.predictions_table import Predictions
from mi_dl.targets.infarction import MI, SITE
from mi_dl.targets.kinds import BINARY, UNKNOWN
from mi_dl.targets.target import Target

_SHOWN = 10
_MI_TABLES = {
    "mi-missed": ("missed", "Missed infarcts"),
    "mi-false_alarms": ("false_alarms", "False alarms"),
    "site-wrong": ("misplaced", "Wrong sites"),
}


class ErrorTable(NamedTuple):
    """Each row has a record and its fold, and then a cell under each of `headings`."""

    id: str
    title: str
    headings: list[str]
    rows: list[list[Any]]


def _table(target: Target, kind: str, title: str, headings: list[str], rows: Any) -> ErrorTable:
    own = f"{target.name}-{kind}"
    return ErrorTable(*_MI_TABLES.get(own, (own, f"{target.name}: {title}")), headings, rows)


def _wrong_classes(target: Target, run: Predictions) -> ErrorTable:
    truth, called = run.truths[target.name], run.scores.decisions(target)
    own, wrong = run.scores.probabilities[target.name], (truth != UNKNOWN) & (truth != called)
    rows = [
        [run.records[row], run.scores.fold[row]]
        + [cell for at in (truth[row], called[row]) for cell in (target.classes[at], own[row, at])]
        for row in sorted(np.flatnonzero(wrong), key=lambda row: own[row, truth[row]])[:_SHOWN]
    ]
    word = "site" if target.name == SITE else "class"
    headings = [f"true {word}", "its probability", f"predicted {word}", "its probability"]
    return _table(target, "wrong", "wrong classes", headings, rows)


def _detail(target: Target, run: Predictions, row: int, column: int) -> str:
    """An infarct's true site, or the class that an error is about."""
    if target != MI:
        return target.columns[column]
    sites = next((one.classes for one in run.targets if one.name == SITE), ())
    return (
        sites[run.truths[SITE][row]]
        if sites and run.truths[SITE][row] != UNKNOWN
        else "\N{EN DASH}"
    )


def worst(target: Target, run: Predictions) -> list[ErrorTable]:
    if not target.has_thresholds:
        return [_wrong_classes(target, run)]
    marks = target.kind.column_marks(run.truths[target.name], target.classes)
    own, cuts = run.scores.probabilities[target.name], run.scores.thresholds[target.name][..., 0]
    what = f"probability of {target.words_for(1)}" if target.kind is BINARY else "probability"
    headings, tables = ["true site" if target == MI else "class", what, "threshold"], []
    for kind, mark, sign in (("missed", 1, 1), ("false_alarms", 0, -1)):
        errors = np.argwhere((marks == mark) & ((own >= cuts) != mark)).tolist()
        rows = [
            [run.records[r], run.scores.fold[r], _detail(target, run, r, c), own[r, c], cuts[r, c]]
            for r, c in sorted(errors, key=lambda at: sign * own[at[0], at[1]])[:_SHOWN]
        ]
        tables.append(_table(target, kind, kind.replace("_", " "), headings, rows))
    return tables
