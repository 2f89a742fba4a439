"""Differences between models that were scored on the same cases, with 95% intervals over patients.

The variance is the jackknife's, which leaves out one patient at a time. For the AUROC of one case a
patient, that is DeLong's. benchmarks/paired_differences.py measures how often it errs.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import stdtrit

from mi_dl.evaluation.ratios import margins_of, mean_of_defined, overall_ratios, ratio

# A variance, and its degrees of freedom.
_Term = tuple[float, float]


def _ranked_below(scores: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each score, how many of `others` lie below it; a tie is half."""
    ordered = np.sort(others)
    return (
        np.searchsorted(ordered, scores, "left") + np.searchsorted(ordered, scores, "right")
    ) / 2


def _auroc_left_out(positive: np.ndarray, score: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """(1 + patients,): of all, then without each patient."""
    count = owner.max() + 1
    wins = _ranked_below(score[positive], score[~positive])
    losses = _ranked_below(-score[~positive], -score[positive])
    own_pairs = np.bincount(owner[positive], wins, count) + np.bincount(
        owner[~positive], losses, count
    )
    positives, negatives = (
        np.bincount(owner[kind], minlength=count) for kind in (positive, ~positive)
    )
    for patient in np.flatnonzero(
        positives * negatives
    ):  # whose pairs with itself were counted twice
        own = owner == patient
        own_pairs[patient] -= _ranked_below(score[own & positive], score[own & ~positive]).sum()
    in_order, positives, negatives = (
        np.append(0, one) for one in (own_pairs, positives, negatives)
    )
    return ratio(
        wins.sum() - in_order, (positives.sum() - positives) * (negatives.sum() - negatives)
    )


@dataclass(frozen=True, eq=False)
class Cases:
    """A model's answers: class indices, (cases, classes) probabilities, and whose each case is."""

    actual: np.ndarray
    predicted: np.ndarray
    probabilities: np.ndarray
    patients: np.ndarray
    binary: bool

    @cached_property
    def _owner(self) -> np.ndarray:
        return np.unique(self.patients, return_inverse=True)[1]

    @cached_property
    def confusions(self) -> np.ndarray:
        """(actual, predicted, patients)."""
        classes = self.probabilities.shape[1]
        counts = np.zeros((classes, classes, self._owner.max() + 1))
        np.add.at(counts, (self.actual, self.predicted.astype(int), self._owner), 1)
        return counts

    @cached_property
    def left_out(self) -> dict[str, np.ndarray]:
        """Each metric as (1 + patients,): of all, then without each patient."""
        total = self.confusions.sum(axis=2, keepdims=True)
        rest = np.concatenate([total, total - self.confusions], axis=2)
        areas = [
            _auroc_left_out(self.actual == index, self.probabilities[:, index], self._owner)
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


def _patient_terms(without: np.ndarray, classes: np.ndarray) -> list[_Term]:
    """One for each class, as a class of few patients makes the whole variance uncertain."""
    squares = (len(without) - 1) / len(without) * (without - without.mean()) ** 2
    return [
        (squares[classes == one].sum(), max((classes == one).sum() - 1, 1))
        for one in np.unique(classes)
    ]


def _seed_terms(first: np.ndarray, second: np.ndarray) -> list[_Term]:
    """A method that was trained once is taken to vary as much as the other."""
    several = [values for values in (first, second) if len(values) > 1]
    if len(several) == 1:
        (values,) = several
        return [(values.var(ddof=1) * (1 + 1 / len(values)), len(values) - 1)]
    return [(values.var(ddof=1) / len(values), len(values) - 1) for values in several]


def _half_width(terms: Sequence[_Term], doubt: float) -> float:
    """By Student's t, with Welch and Satterthwaite's degrees of freedom."""
    variances, freedoms = np.transpose(terms)
    total = variances.sum() + doubt
    uncertainty = (variances**2 / freedoms).sum()
    freedom = min(total**2 / uncertainty, 1e6) if uncertainty else 1e6
    return float(stdtrit(freedom, 0.975) * np.sqrt(total))


def paired_differences(
    first: Sequence[Cases], second: Sequence[Cases]
) -> dict[str, dict[str, Any]]:
    """{metric: {"difference": first - second, "interval": [low, high]}}; None where undefined.

    Each side is one model, or several seeds of a method, whose spread then widens the interval.
    All must hold the same cases in the same order.
    """
    classes = first[0].confusions.sum(axis=1).argmax(axis=0)
    doubts = [cases.doubt() for cases in (*first, *second)]
    result = {}
    for name in first[0].left_out:
        ours, theirs = (np.array([one.left_out[name] for one in side]) for side in (first, second))
        difference, *without = ours.mean(axis=0) - theirs.mean(axis=0)
        interval = None
        if np.isfinite([difference, *without]).all() and len(without) > 1:
            terms = _patient_terms(np.array(without), classes) + _seed_terms(
                ours[:, 0], theirs[:, 0]
            )
            half = _half_width(terms, float(np.mean([doubt.get(name, 0) for doubt in doubts])))
            reach = 2.0 if name == "kappa" else 1.0
            interval = [max(float(difference) - half, -reach), min(float(difference) + half, reach)]
        defined = np.isfinite(difference)
        result[name] = {"difference": float(difference) if defined else None, "interval": interval}
    return result
