"""Scored beats, and their means over records and patients."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from mi_dl.datasets.cohort import Entry

NO_SITE = -1


def group_means(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The mean of the rows of each group, where `group` numbers them from 0 without a gap."""
    sums = np.zeros((group.max(initial=-1) + 1, *values.shape[1:]))
    np.add.at(sums, group, values)
    return (sums.T / np.bincount(group)).T


def patient_numbers(entries: Sequence[Entry]) -> np.ndarray:
    return np.unique([entry.patient for entry in entries], return_inverse=True)[1]


def site_indices(entries: Sequence[Entry], sites: Sequence[str]) -> np.ndarray:
    return np.array([sites.index(e.site) if e.site in sites else NO_SITE for e in entries], int)


@dataclass(frozen=True, eq=False)
class Scores:
    """One row for each beat, record or patient.

    Attributes:
        record: the index of the row's entry in the cohort.
        fold: the fold that tested the row, from 1.
        site_probabilities: (rows, sites), given MI.
        thresholds: (rows, 2), the balanced and the high-sensitivity one of the row's fold.
    """

    record: np.ndarray
    fold: np.ndarray
    mi_probability: np.ndarray
    site_probabilities: np.ndarray
    thresholds: np.ndarray

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def __len__(self) -> int:
        return len(self.record)

    def __getitem__(self, rows: np.ndarray) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def called_mi(self) -> np.ndarray:
        return self.mi_probability >= self.thresholds[:, 0]

    def mean_by(self, key: np.ndarray) -> Self:
        """Average the rows that share a key; each result keeps its first row's record and fold."""
        _, first, group = np.unique(key, return_index=True, return_inverse=True)
        averaged = (self.mi_probability, self.site_probabilities, self.thresholds)
        return type(self)(
            self.record[first], self.fold[first], *(group_means(v, group) for v in averaged)
        )

    def by_record(self) -> Self:
        return self.mean_by(self.record)
