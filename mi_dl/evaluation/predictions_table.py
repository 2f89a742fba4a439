"""A run's predictions.csv, read back."""

import csv
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mi_dl.datasets.cohort import Entry
from mi_dl.errors import StorageError
from mi_dl.evaluation.paired import Cases
from mi_dl.evaluation.scores import Scores
from mi_dl.evaluation.summary import Evaluation
from mi_dl.records.source import Source
from mi_dl.storage import from_text_cell

PREDICTIONS = "predictions.csv"


@dataclass(frozen=True)
class Scored:
    """A row of predictions.csv."""

    record: str
    patient: str
    fold: int
    true_mi: bool
    true_site: str
    mi_probability: float
    threshold: float
    mi: bool
    site_probabilities: dict[str, float]

    @property
    def likeliest_site(self) -> str:
        return max(self.site_probabilities, key=self.site_probabilities.__getitem__)


def read_predictions(folder: Path) -> list[Scored]:
    path = folder / PREDICTIONS
    try:
        with path.open(encoding="utf-8", newline="") as stream:
            return [
                Scored(
                    from_text_cell(row["record"]),
                    from_text_cell(row["patient"]),
                    int(row["fold"]),
                    bool(int(row["true_mi"])),
                    row["true_site"],
                    float(row["mi_probability"]),
                    float(row["threshold"]),
                    bool(int(row["mi"])),
                    {key[2:]: float(row[key]) for key in row if key.startswith("p_")},
                )
                for row in csv.DictReader(stream)
            ]
    except (OSError, KeyError, ValueError, TypeError, AttributeError, csv.Error) as error:
        raise StorageError(
            f"{path}: missing or damaged ({error!r}). Evaluate that run again."
        ) from error


def cases_of(rows: Sequence[Scored], records: Collection[str], stage: str, level: str) -> Cases:
    """Of `records` alone, in an order that depends on nothing else."""
    kept = [row for row in rows if row.record in records]
    _, first, record = np.unique(
        [row.record for row in kept], return_index=True, return_inverse=True
    )
    entries = [
        Entry(Source(row.record), row.record, row.patient, row.true_mi, row.true_site or None)
        for row in (kept[index] for index in first)
    ]
    scores = Scores(
        record,
        np.array([row.fold for row in kept]),
        np.array([row.mi_probability for row in kept]),
        np.array([list(row.site_probabilities.values()) for row in kept]),
        np.array([[row.threshold] * 2 for row in kept]),
    )
    return Evaluation(entries, list(kept[0].site_probabilities)).cases(scores, stage, level)
