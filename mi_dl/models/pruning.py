"""Fewer stored samples for a nearest-neighbour classifier (Arif, Malagore and Afsar 2012).

Each row of `values` is one sample's scaled features. Labels are integers from 0, and distances are
Euclidean.
"""

from collections.abc import Callable

import numpy as np

# Rows whose neighbours are looked up in one matrix product.
_CHUNK = 256

# (distances to the k nearest stored rows, their labels, the row's own label) -> store it?
_Rule = Callable[[np.ndarray, np.ndarray, int], bool]


def prune(values: np.ndarray, labels: np.ndarray, k: int) -> np.ndarray:
    """Return the indices of the prototypes that Arif-Fayyaz pruning keeps.

    They are the `k` nearest rows of another class to every row, plus the rows that those still
    misclassify, less the prototypes that are no row's nearest within their class. In that last
    step a prototype does not count as its own nearest, or none would ever go.
    """
    border = np.zeros(len(values), dtype=bool)
    classes = np.unique(labels)
    for label in classes:
        others = np.flatnonzero(labels != label)
        border[others[_nearest(values[others], values[labels == label], k)[1]]] = True

    stored = _grow(values, labels, np.flatnonzero(border), np.flatnonzero(~border), k, _is_missed)

    winners = []
    for label in classes:
        members, own = np.flatnonzero(labels == label), stored[labels[stored] == label]
        best = own[_nearest(values[own], values[members], 2)[1]]
        winners.append(np.where(best[:, 0] == members, best[:, -1], best[:, 0]))
    return np.unique(np.concatenate(winners))


def insert(
    values: np.ndarray, labels: np.ndarray, n_stored: int, k: int, margin: float
) -> np.ndarray:
    """Offer each row after the first `n_stored` in turn, and return the indices stored in the end.

    A row is stored when its `k` nearest stored rows misclassify it, or when the mean distances to
    those of its own class and to the others differ by `margin` or less.
    """

    def is_informative(distances: np.ndarray, votes: np.ndarray, label: int) -> bool:
        if _is_missed(distances, votes, label):
            return True
        own = votes == label
        return not own.all() and abs(distances[own].mean() - distances[~own].mean()) <= margin

    rows = np.arange(len(values))
    return _grow(values, labels, rows[:n_stored], rows[n_stored:], k, is_informative)


def _is_missed(distances: np.ndarray, votes: np.ndarray, label: int) -> bool:
    return not len(votes) or np.bincount(votes).argmax() != label


def _nearest(stored: np.ndarray, queries: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Distances and indices (queries, at most k), nearest first."""
    from sklearn.neighbors import NearestNeighbors

    if not len(stored):
        return np.empty((len(queries), 0)), np.empty((len(queries), 0), np.intp)
    search = NearestNeighbors(n_neighbors=min(k, len(stored)), algorithm="brute")
    return search.fit(stored).kneighbors(queries)


def _grow(
    values: np.ndarray,
    labels: np.ndarray,
    stored: np.ndarray,
    offered: np.ndarray,
    k: int,
    should_store: _Rule,
) -> np.ndarray:
    """Judge each offered row against everything stored before it."""
    from scipy.spatial.distance import cdist

    for start in range(0, len(offered), _CHUNK):
        chunk = offered[start : start + _CHUNK]
        to_stored, neighbours = _nearest(values[stored], values[chunk], k)
        within = cdist(values[chunk], values[chunk])
        added: list[int] = []
        for i, row in enumerate(chunk):
            distances = np.concatenate([to_stored[i], within[i, added]])
            rows = np.concatenate([stored[neighbours[i]], chunk[added]])
            nearest = np.argsort(distances, kind="stable")[:k]
            if should_store(distances[nearest], labels[rows[nearest]], labels[row]):
                added.append(i)
        stored = np.concatenate([stored, chunk[added]])
    return stored
