"""95% intervals that hold on few patients too, and when no error was seen.

Each draw gives every patient a random weight, which all of that patient's cases share (the
Bayesian bootstrap). By itself that knows only the errors that occurred, so each draw also holds
one unseen patient: wrong in the most harmful way for the lower bound, and right in the most helpful
way for the upper. For a proportion of single cases this tends to Clopper and Pearson's interval.
benchmarks/interval_coverage.py measures the coverage of the rest.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from scipy import sparse

from mi_dl.evaluation.cases import Cases
from mi_dl.evaluation.ratios import margins_of, overall_ratios

DRAWS = 1000
# 2.5%, less the standard error of a tail that is read from so many draws.
_TAIL = 0.02
_MAX_WEIGHTS_AT_ONCE = 1 << 22
# Exponential, but evenly spread rather than random, since it alone decides a small set's bound.
_UNSEEN_WEIGHT = -np.log((np.arange(DRAWS) + 0.5) / DRAWS)
# Each metric in each draw, at its lowest and at its highest.
Extremes = dict[str, tuple[np.ndarray, np.ndarray]]


def _tally(group: np.ndarray, owner: np.ndarray, groups: int, patients: int) -> sparse.csr_array:
    """(groups, patients): the number of cases. Times the patients' weights, the groups' weights."""
    return sparse.csr_array((np.ones(len(group)), (group, owner)), shape=(groups, patients))


class RankedPairs:
    """The pairs of a positive and a negative case that the scores put in order; a tie is half."""

    def __init__(
        self, positive: np.ndarray, score: np.ndarray, owner: np.ndarray, patients: int
    ) -> None:
        rank = np.unique(score, return_inverse=True)[1]
        # Neighbouring scores of one kind win and lose alike, so they are summed as one step.
        kind = np.sign(np.bincount(rank, positive)) - np.sign(np.bincount(rank, ~positive))
        step = np.concatenate([[0], np.cumsum((kind[1:] != kind[:-1]) | (kind[1:] == 0))])[rank]
        shape = step.max() + 1, patients
        self._positives = _tally(step[positive], owner[positive], *shape)
        self._negatives = _tally(step[~positive], owner[~positive], *shape)

    def weight(self, weights: np.ndarray) -> np.ndarray:
        """(patients, draws) -> (draws,), where a pair weighs the product of its patients."""
        negatives = self._negatives @ weights
        below = negatives.cumsum(axis=0) - 0.5 * negatives
        return np.einsum("sd,sd->d", self._positives @ weights, below)


def _gamma_shapes(own_cases: np.ndarray) -> np.ndarray:
    """(classes, patients) -> (patients,) the shapes that give a class's mean its unbiased variance.

    Exponential weights, of shape 1, fall short of it in a small class. The unseen patient makes up
    for that in one class, but not in a mean over many.
    """
    peers = np.count_nonzero(own_cases, axis=1)[own_cases.argmax(axis=0)]
    return np.maximum(peers - 2, 1) / peers


def _weighted_sums(
    cells: sparse.csr_array, rankings: list[RankedPairs], shapes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each draw, the weight of each of the `cells` and of each ranking's pairs in order."""
    rng = np.random.default_rng(0)
    at_once = max(1, _MAX_WEIGHTS_AT_ONCE // int(cells.sum()))
    counts, in_order = np.empty((cells.shape[0], DRAWS)), np.empty((len(rankings), DRAWS))
    for done in range(0, DRAWS, at_once):
        part = slice(done, done + at_once)
        # Draw by draw, so that a patient's weights do not depend on the size of the parts.
        drawn = rng.standard_gamma(shapes, (min(at_once, DRAWS - done), len(shapes)))
        weights = np.ascontiguousarray((drawn / shapes).T)
        counts[:, part] = cells @ weights
        for row, ranking in enumerate(rankings):
            in_order[row, part] = ranking.weight(weights)
    return counts, in_order


def _unseen_shares(present: np.ndarray) -> np.ndarray:
    """(classes, ways): the unseen patient is of one class that occurs, or evenly of them all."""
    return np.column_stack([np.eye(len(present))[:, present], present / present.sum()])


def _ratio_extremes(margins: np.ndarray, sizes: np.ndarray, binary: bool) -> Extremes:
    """`sizes` (classes,) is the number of cases that an unseen patient of each class has."""
    same = np.eye(len(sizes))[:, :, None]
    cases = (sizes[:, None] * _unseen_shares(sizes > 0))[:, None]
    right, missed = same * cases, (1 - same) * cases / (len(sizes) - 1)
    # Precision suffers most when the errors all name one class.
    called = (1 - same) * same.transpose(2, 0, 1) * cases[:, :, -1:]
    called *= (sizes > 0).sum() / np.maximum((sizes > 0).sum() - (sizes > 0), 1)
    wrong = missed if binary else np.concatenate([missed, called], axis=2)
    low, high = (
        overall_ratios(margins[:, :, None] + margins_of(ways)[..., None] * _UNSEEN_WEIGHT, binary)
        for ways in (wrong, right)
    )
    return {name: (np.fmin.reduce(low[name]), np.fmax.reduce(high[name])) for name in low}


def _allow_for_bias(extremes: Extremes, margins: np.ndarray, f1: float) -> None:
    """A small class's F1 runs low, and a mean over classes shrinks the spread but not the bias.

    The draws lie as far below the measured `f1` as that lies below the truth.
    """
    bias = max(f1 - overall_ratios(margins, binary=False)["f1"].mean(), 0)
    lows, highs = extremes["f1"]
    extremes["f1"] = lows, np.minimum(highs + 2 * bias, 1)


def _auroc_extremes(
    in_order: np.ndarray, actual: np.ndarray, sizes: np.ndarray, ranked: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """The unseen patient loses every pair, or wins every one. `actual` is (classes, draws)."""
    unseen = (sizes[:, None] * _unseen_shares(sizes > 0))[..., None] * _UNSEEN_WEIGHT
    pairs, with_unseen = (
        (cases * (cases.sum(axis=0) - cases))[ranked]
        for cases in (actual[:, None], actual[:, None] + unseen)
    )
    low = (in_order[:, None] / with_unseen).mean(axis=0)
    high = 1 - ((pairs - in_order[:, None]) / with_unseen).mean(axis=0)
    return low.min(axis=0), high.max(axis=0)


def extremes_of(cases: Cases, f1: float | None) -> Extremes:
    """Cases with the same `owners` get the same draws, so their extremes can be averaged."""
    actual, owner, patients, binary = cases.actual, cases.owner, cases.owners, cases.binary
    n_classes = cases.probabilities.shape[1]
    own_cases = _tally(actual, owner, n_classes, patients).toarray()
    # As many cases as the patient of a typical case has, so that a few long records count as few.
    sizes = (own_cases**2).sum(axis=1) / np.maximum(own_cases.sum(axis=1), 1)
    present = np.flatnonzero(sizes).tolist()
    ranked = [] if len(present) < 2 else [1] if binary else present

    cells = _tally(actual * n_classes + cases.predicted, owner, n_classes**2, patients)
    rankings = [
        RankedPairs(actual == n, cases.probabilities[:, n], owner, patients) for n in ranked
    ]
    shapes = np.ones(patients) if binary else _gamma_shapes(own_cases)
    counts, in_order = _weighted_sums(cells, rankings, shapes)
    margins = margins_of(counts.reshape(n_classes, n_classes, DRAWS))
    extremes = _ratio_extremes(margins, sizes, binary)
    if not binary and f1 is not None:
        _allow_for_bias(extremes, margins, f1)
    if not ranked:
        # The others weigh one class against another, of which nothing is known.
        return {name: extremes[name] for name in ("accuracy", "sensitivity", "specificity")}
    return extremes | {"auroc": _auroc_extremes(in_order, margins[1], sizes, ranked)}


def mean_extremes(each: Sequence[Extremes], names: Iterable[str]) -> Extremes:
    """Of a mean over classes. The unseen patient is then wrong, or right, in all of them."""
    means = {name: np.mean([own[name] for own in each], axis=0) for name in names}
    return {name: (lows, highs) for name, (lows, highs) in means.items()}


def intervals_around(
    values: Mapping[str, float | None], extremes: Extremes
) -> dict[str, list[float] | None]:
    """[low, high] around each of the metrics' `values`, or None where the cases allow none."""
    intervals: dict[str, list[float] | None] = dict.fromkeys(values)
    for name, (lows, highs) in extremes.items():
        if (value := values[name]) is not None:
            low, high = np.quantile(lows, _TAIL), np.quantile(highs, 1 - _TAIL)
            # Rounding hides the last bits of the sums, by which 0 and 1 would be missed.
            intervals[name] = [min(round(float(low), 9), value), max(round(float(high), 9), value)]
    return intervals
