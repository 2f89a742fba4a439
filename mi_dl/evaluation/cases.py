"""A model's answers beside the truth, and its metrics without each patient in turn."""

from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from mi_dl.evaluation.ratios import margins_of, mean_of_defined, overall_ratios, ratio
from mi_dl.targets.kinds import BINARY, MULTILABEL, UNKNOWN, Kind


def _ranked_below(scores: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each score, how many of `others` lie below it; a tie is half."""
    ordered = np.sort(others)
    return (
        np.searchsorted(ordered, scores, "left") + np.searchsorted(ordered, scores, "right")
    ) / 2


def _auroc_left_out(
    positive: np.ndarray, score: np.ndarray, owner: np.ndarray, count: int
) -> np.ndarray:
    """(1 + patients,): of all, then without each patient."""
    wins = _ranked_below(score[positive], score[~positive])
    losses = _ranked_below(-score[~positive], -score[positive])
    own_pairs = np.bincount(owner[positive], wins, count) + np.bincount(
        owner[~positive], losses, count
    )
    positives, negatives = (
        np.bincount(owner[kind], minlength=count) for kind in (positive, ~positive)
    )
    # A patient's pairs with itself were counted twice.
    # Ordered by patient and then by score, a case outranks its own patient's and all earlier ones.
    place = owner * len(score) + np.unique(score, return_inverse=True)[1]
    earlier = np.cumsum(negatives) - negatives
    within = _ranked_below(place[positive], place[~positive]) - earlier[owner[positive]]
    own_pairs = own_pairs - np.bincount(owner[positive], within, count)
    in_order, positives, negatives = (
        np.append(0, one) for one in (own_pairs, positives, negatives)
    )
    return ratio(
        wins.sum() - in_order, (positives.sum() - positives) * (negatives.sum() - negatives)
    )


@dataclass(frozen=True, eq=False)
class Cases:
    """A model's answers: class indices, (cases, classes) probabilities, and whose each case is.

    `everyone` holds the sorted patients of a larger set of cases that these are a part of.
    """

    actual: np.ndarray
    predicted: np.ndarray
    probabilities: np.ndarray
    patients: np.ndarray
    binary: bool
    everyone: np.ndarray | None = None

    @cached_property
    def _everyone(self) -> np.ndarray:
        return np.unique(self.patients) if self.everyone is None else self.everyone

    @cached_property
    def owner(self) -> np.ndarray:
        """(cases,) the number of each one's patient, below `owners`."""
        return np.searchsorted(self._everyone, self.patients)

    @property
    def owners(self) -> int:
        return len(self._everyone)

    @property
    def strata(self) -> np.ndarray:
        """(patients,) the class that most of each one's cases have."""
        return self.confusions.sum(axis=1).argmax(axis=0)

    @cached_property
    def confusions(self) -> np.ndarray:
        """(actual, predicted, patients)."""
        classes = self.probabilities.shape[1]
        counts = np.zeros((classes, classes, self.owners))
        np.add.at(counts, (self.actual, self.predicted.astype(int), self.owner), 1)
        return counts

    @cached_property
    def left_out(self) -> dict[str, np.ndarray]:
        """Each metric as (1 + patients,): of all, then without each patient."""
        total = self.confusions.sum(axis=2, keepdims=True)
        rest = np.concatenate([total, total - self.confusions], axis=2)
        areas = [
            _auroc_left_out(
                self.actual == index, self.probabilities[:, index], self.owner, self.owners
            )
            for index in ([1] if self.binary else range(self.probabilities.shape[1]))
        ]
        return overall_ratios(margins_of(rest), self.binary) | {
            "auroc": mean_of_defined(np.array(areas))
        }

    def doubt(self) -> dict[str, float]:
        """The variance from one more patient of each class, whom just one of the models gets right.

        Without it, two models that happened to disagree on few patients would be known too exactly.
        """
        own = self.confusions.sum(axis=1)
        sizes = (own**2).sum(axis=1) / np.maximum(own.sum(axis=1), 1)
        same = np.eye(len(sizes))
        cases = (same * sizes)[:, None]
        total = self.confusions.sum(axis=2, keepdims=True)
        right, wrong = (
            overall_ratios(margins_of(total + cases * calls[:, :, None]), self.binary)
            for calls in (same, (1 - same) / (len(sizes) - 1))
        )
        return {name: float(np.nansum((right[name] - wrong[name]) ** 2)) for name in right}


@dataclass(frozen=True, eq=False)
class LabelCases:
    """Of a multilabel target, whose arrays are (cases, classes). `actual` may be UNKNOWN."""

    actual: np.ndarray
    predicted: np.ndarray
    probabilities: np.ndarray
    patients: np.ndarray

    @cached_property
    def by_class(self) -> list[Cases]:
        """Each class as a binary target, on the cases where it is known."""
        everyone, each = np.unique(self.patients), []
        for actual, predicted, probability in zip(
            self.actual.T, self.predicted.T, self.probabilities.T, strict=True
        ):
            known = actual != UNKNOWN
            both = np.column_stack([1 - probability, probability])[known]
            own = actual[known].astype(int), predicted[known], both, self.patients[known]
            each.append(Cases(*own, binary=True, everyone=everyone))
        return each

    @property
    def counted(self) -> np.ndarray:
        """(classes,) whether it has positive and negative cases, and so a part in the means."""
        return (self.actual == 1).any(axis=0) & (self.actual == 0).any(axis=0)

    @property
    def strata(self) -> np.ndarray:
        return np.zeros(len(np.unique(self.patients)), int)

    @cached_property
    def left_out(self) -> dict[str, np.ndarray]:
        means = {}
        for name in self.by_class[0].left_out:
            values = np.array([own.left_out[name] for own in self.by_class])
            both = np.isfinite([own.left_out["auroc"] for own in self.by_class])
            means[name] = mean_of_defined(np.where(both, np.nan_to_num(values), np.nan))
        return means

    def doubt(self) -> dict[str, float]:
        each = [own.doubt() for own in compress(self.by_class, self.counted)]
        names = each[0] if each else ()
        return {name: sum(own[name] for own in each) / len(each) ** 2 for name in names}


AnyCases = Cases | LabelCases


def cases_for(
    kind: Kind,
    actual: np.ndarray,
    predicted: np.ndarray,
    probabilities: np.ndarray,
    patients: np.ndarray,
) -> AnyCases:
    """`probabilities` are (cases, columns)."""
    if kind is MULTILABEL:
        return LabelCases(actual, predicted, probabilities, patients)
    if kind is BINARY:
        probabilities = np.hstack([1 - probabilities, probabilities])
    return Cases(actual, predicted, probabilities, patients, kind is BINARY)
