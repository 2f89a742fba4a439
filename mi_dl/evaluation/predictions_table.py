"""A run's predictions.csv: a row for each tested record, written and read back."""

import csv
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mi_dl.datasets.cohort import Entry
from mi_dl.errors import StorageError
from mi_dl.evaluation.cases import AnyCases
from mi_dl.evaluation.scores import Scores
from mi_dl.evaluation.summary import Evaluation
from mi_dl.storage import csv_text, from_text_cell, write_text
from mi_dl.targets.cells import NO_CLASS, label_cell
from mi_dl.targets.infarction import MI, SITE
from mi_dl.targets.kinds import MULTILABEL, Answer
from mi_dl.targets.labels import answers_of
from mi_dl.targets.target import Target, reported

PREDICTIONS, VALIDATION_PREDICTIONS = "predictions.csv", "validation_predictions.csv"
_MI_COLUMNS = ("true_mi", "true_site", "mi_probability", "threshold", "mi", "site")
Row = Mapping[str, str]


def _probability_headings(target: Target) -> list[str]:
    if target.name == SITE:
        return [f"p_{site}" for site in target.classes]
    return target.headings("probability")


def _threshold_headings(target: Target) -> list[str]:
    if target == MI:
        return ["threshold"]
    return target.headings("threshold") if target.has_thresholds else []


def _true_cell(target: Target, answer: Answer | None) -> str | int:
    named = [name for name in target.classes if answer and name in answer.named]
    if answer is None or len(answer.unknown) == len(target.classes):
        return ""
    if target == MI:
        return MI.classes.index(named[0])
    if target.name == SITE and answer.named[1:]:  # programs read this column as one site
        return ""
    if target.kind is MULTILABEL:
        return "+".join(named) or NO_CLASS
    return "+".join(answer.named) if named else ""


def _columns_of(target: Target, entries: Sequence[Entry], records: Scores) -> dict[str, Any]:
    answers, name = answers_of(target, entries), target.name
    columns: dict[str, Any] = {f"true_{name}": [_true_cell(target, one) for one in answers]}
    if isinstance(target.column, tuple):
        columns[f"unknown_{name}"] = ["+".join(one.unknown) if one else "" for one in answers]
    columns |= zip(
        _probability_headings(target), records.probabilities[name].T.tolist(), strict=True
    )
    if target.has_thresholds:
        thresholds = records.thresholds[name][..., 0].T.tolist()
        columns |= zip(_threshold_headings(target), thresholds, strict=True)
    applies = records.decisions(target.given) if target.given else np.ones(len(records))
    labels = (target.kind.label(one, target.classes) for one in records.decisions(target))
    cells = (label_cell(label if own else None) for label, own in zip(labels, applies, strict=True))
    return columns | {name: [int(cell) if isinstance(cell, bool) else cell for cell in cells]}


def write_predictions(
    path: Path,
    entries: Sequence[Entry],
    targets: Sequence[Target],
    beats: Scores,
    about: Mapping[str, Any],
    further: Sequence[str] = (),
) -> None:
    """One row for each record and fold. `further` are columns of the data to pass on."""
    records = beats.mean_by(beats.fold * len(entries) + beats.record)
    own = [entries[index] for index in records.record]
    sites = [name for one in targets if one.name == SITE for name in _probability_headings(one)]
    columns: dict[str, Any] = {
        "record": [entry.name for entry in own],
        "patient": [entry.patient for entry in own],
        "fold": records.fold.tolist(),
        **{name: [""] * len(own) for name in (*_MI_COLUMNS, *sites)},
        "split": [about["split"]] * len(own),
        "warning": [" ".join(about["warnings"])] * len(own),
    }
    for target in reported(targets):
        columns |= _columns_of(target, own, records)
    for name in further:
        heading = f"data_{name}" if name in columns else name
        columns[heading] = [entry.cell(name) or "" for entry in own]
    write_text(path, csv_text(list(columns), zip(*columns.values(), strict=True)))


@dataclass(frozen=True, eq=False)
class Predictions:
    """Each array has an item for each row of the table, and `scores.record` numbers those."""

    targets: Sequence[Target]
    records: np.ndarray
    patients: np.ndarray
    truths: dict[str, np.ndarray]
    scores: Scores

    def cases(self, records: np.ndarray, patients: np.ndarray, stage: str, level: str) -> AnyCases:
        """Of the sorted `records` alone, whose `patients` are given as numbers."""
        kept = np.flatnonzero(np.isin(self.records, records))
        _, first, record = np.unique(self.records[kept], return_index=True, return_inverse=True)
        own, first = self.scores[kept], kept[first]
        truths = {name: truth[first] for name, truth in self.truths.items()}
        scores = Scores(record, own.fold, own.probabilities, own.thresholds)
        return Evaluation(self.targets, truths, patients).cases(scores, stage, level)


def _answer(target: Target, row: Row) -> Answer | None:
    if not (cell := from_text_cell(row[f"true_{target.name}"])):
        return None
    if target == MI:
        return Answer((MI.classes[int(cell)],))
    unknown = from_text_cell(row.get(f"unknown_{target.name}", "")).split("+")
    return Answer((cell,) if cell in target.classes else tuple(cell.split("+")), tuple(unknown))


def _parsed(rows: Sequence[Row], targets: Sequence[Target]) -> Predictions:
    def numbers(headings: Sequence[str]) -> np.ndarray:
        return np.array([[float(row[name]) for name in headings] for row in rows])

    def texts(heading: str) -> np.ndarray:
        return np.array([from_text_cell(row[heading]) for row in rows])

    truths = {
        one.name: one.kind.encode([_answer(one, row) for row in rows], one.classes).truth
        for one in targets
    }
    scores = Scores(
        np.arange(len(rows)),
        numbers(["fold"])[:, 0].astype(int),
        {one.name: numbers(_probability_headings(one)) for one in targets},
        # The table has the balanced ones only.
        {one.name: numbers(_threshold_headings(one))[..., None] for one in targets},
    )
    return Predictions(targets, texts("record"), texts("patient"), truths, scores)


def read_predictions(folder: Path, targets: Sequence[Target]) -> Predictions:
    path = folder / PREDICTIONS
    try:
        with path.open(encoding="utf-8", newline="") as stream:
            return _parsed(list(csv.DictReader(stream)), reported(targets))
    except (OSError, LookupError, ValueError, TypeError, AttributeError, csv.Error) as error:
        raise StorageError(
            f"{path}: missing or damaged ({error!r}). Evaluate that run again."
        ) from error
