"""ONNX graphs of the fitted classical classifiers, written as a few matrix products.

Each maps float32 "inputs" (batch, features) to finite float32 "logits" (batch, classes).
"""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
import onnx
from sklearn.svm import SVC

from mi_dl.graphs.files import make_model
from mi_dl.graphs.values import DOUBLE, FLOAT, Recorder, Value

ABSENT_LOGIT = -1e4
# Scaled inputs are held within this, so that no square overflows.
_LARGEST_INPUT = 1e12
# The fast search is in float32 and can swap near neighbours, so this many more are checked exactly.
_SPARE_NEIGHBOURS = 16


def scaled_inputs(offset: np.ndarray, scale: np.ndarray) -> Value:
    """Begin a graph."""
    inputs = Recorder("classifier").input("inputs")
    return ((inputs - offset) / scale).clip(-_LARGEST_INPUT, _LARGEST_INPUT)


def classifier_model(
    scores: Value,
    n_features: int,
    classes: np.ndarray,
    n_classes: int,
    about: Mapping[str, float] | None = None,
) -> onnx.ModelProto:
    """Spread float64 `scores` (batch, classes seen in training) over all the classes.

    `about` is what a run should record of the fit.
    """
    placement = np.eye(n_classes)[classes]
    absent = ABSENT_LOGIT * (1 - placement.sum(axis=0))
    logits = (scores @ placement + absent).astype(FLOAT).named("logits")
    inputs = scores.recorder.input("inputs").info(["batch", n_features])
    return make_model(scores.recorder.finish([inputs], [logits.info(["batch", n_classes])]), about)


def knn_scores(scaled: Value, stored: np.ndarray, votes: np.ndarray, k: int) -> Value:
    """The log of each class's votes among the `k` nearest of `stored` (rows, features).

    `votes` (rows,) counts classes from 0 without gaps. One more vote is shared among the classes,
    so that none has probability 0.
    """
    n_classes = int(votes.max()) + 1
    constant = scaled.recorder.value
    rows = constant(stored)
    half_norms = (stored.astype(np.float64) ** 2).sum(axis=1) / 2
    closeness = scaled.op("Gemm", rows, -half_norms, transB=1)
    shortlist = closeness.top_places(min(k + _SPARE_NEIGHBOURS, len(stored)))

    gaps = rows.take(shortlist).astype(DOUBLE) - scaled[:, None]
    places = gaps.reduce("SumSquare", 2).top_places(min(k, len(stored)), largest=False)
    nearest = shortlist.take_along(places, axis=1)

    ballots = constant(np.eye(n_classes), DOUBLE).take(constant(votes).take(nearest))
    return (ballots.sum(1) + 1 / n_classes).op("Log")


def equal_scores(scaled: Value) -> Value:
    """For a single class, which always wins."""
    return scaled[:, :1].astype(DOUBLE) * 0


def svm_scores(scaled: Value, svm: SVC) -> Value:
    """Half the margin for and against, with two classes; with more, scikit-learn's one-against-
    the-rest decision function: one-against-one votes, with ties broken by the margins.
    """
    n_classes = len(svm.classes_)
    pairs = list(combinations(range(n_classes), 2))
    owners = np.repeat(np.arange(n_classes), svm.n_support_)
    weights = np.zeros((len(owners), len(pairs)))
    sides = np.zeros((len(pairs), n_classes))
    for pair, (first, second) in enumerate(pairs):
        weights[owners == first, pair] = svm.dual_coef_[second - 1, owners == first]
        weights[owners == second, pair] = svm.dual_coef_[first, owners == second]
        sides[pair, [first, second]] = 1, -1

    # Large weights of both signs cancel in the margin, which float32 would not survive.
    x, vectors = scaled.astype(DOUBLE), svm.support_vectors_
    if svm.kernel == "linear":
        margins = x @ (vectors.T @ weights)
    else:
        # The vectors were float32 rows, and are stored as such.
        products = x @ x.recorder.value(vectors.T)
        norms = x.reduce("SumSquare", 1, keepdims=True) + (vectors**2).sum(1)
        margins = ((norms - (products + products)) * -svm.gamma).op("Exp") @ weights
    margins += svm.intercept_
    if n_classes == 2:
        # Only here does a positive margin mean the second class.
        return margins.clip(ABSENT_LOGIT, -ABSENT_LOGIT) @ (-sides / 2)

    votes = (margins >= 0).astype(DOUBLE) @ sides + (sides < 0).sum(axis=0)
    total = margins @ sides
    return votes + total / (abs(total) + 1) / 3
