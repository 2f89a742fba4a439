"""Scored beats, and their means over records and patients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from mi_dl.datasets.cohort import Entry
from mi_dl.targets.target import Target


def group_means(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The mean of the rows of each group, where `group` numbers them from 0 without a gap."""
    sums = np.zeros((group.max(initial=-1) + 1, *values.shape[1:]))
    np.add.at(sums, group, values)
    return (sums.T / np.bincount(group)).T


def sample_sd(values: Sequence[float] | np.ndarray) -> float | None:
    return float(np.std(values, ddof=1)) if len(values) > 1 else None


def patient_numbers(entries: Sequence[Entry]) -> np.ndarray:
    return np.unique([entry.patient for entry in entries], return_inverse=True)[1]


@dataclass(frozen=True, eq=False)
class Scores:
    """One row for each beat, record or patient.

    Attributes:
        record: the index of the row's entry in the cohort.
        fold: the fold that tested the row, from 1.
        probabilities: (rows, columns) by target.
        thresholds: (rows, columns, 2) by target, the balanced and the high-sensitivity one.
    """

    record: np.ndarray
    fold: np.ndarray
    probabilities: dict[str, np.ndarray]
    thresholds: dict[str, np.ndarray]

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        def joined(own: Sequence[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
            return {name: np.concatenate([one[name] for one in own]) for name in own[0]}

        return cls(
            np.concatenate([part.record for part in parts]),
            np.concatenate([part.fold for part in parts]),
            joined([part.probabilities for part in parts]),
            joined([part.thresholds for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.record)

    def _with(self, rows: np.ndarray, change: Callable[[np.ndarray], np.ndarray]) -> Self:
        return type(self)(
            self.record[rows],
            self.fold[rows],
            {name: change(values) for name, values in self.probabilities.items()},
            {name: change(values) for name, values in self.thresholds.items()},
        )

    def __getitem__(self, rows: np.ndarray) -> Self:
        return self._with(rows, lambda values: values[rows])

    def decisions(self, target: Target, point: int = 0) -> np.ndarray:
        """In the form of the target's truth. `point` numbers the operating point."""
        thresholds = self.thresholds[target.name][..., point] if target.has_thresholds else 0
        return target.kind.decide(self.probabilities[target.name], np.asarray(thresholds))

    def mean_by(self, key: np.ndarray) -> Self:
        """Average the rows that share a key; each result keeps its first row's record and fold."""
        _, first, group = np.unique(key, return_index=True, return_inverse=True)
        return self._with(first, lambda values: group_means(values, group))

    def by_record(self) -> Self:
        return self.mean_by(self.record)
