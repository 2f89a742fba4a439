"""Feature ranking and selection. Fit it on training samples only."""

from typing import Literal, get_args

import numpy as np

from mi_dl.argument_checks import check_choice, check_count
from mi_dl.dsp.series import z_score
from mi_dl.errors import UsageError

Ranking = Literal["none", "t", "f", "correlation"]

# Variance, of a z-scored column, that stands in for none: a perfect separator ranks first.
_LEAST_VARIANCE = 1e-24


def select_features(
    values: np.ndarray,
    labels: np.ndarray,
    ranking: Ranking,
    keep: int | None,
    max_correlation: float,
) -> np.ndarray:
    """Return the indices of at most `keep` columns of `values` (samples, features), best first.

    "t" ranks by Welch's t and "f" by the ANOVA F. "correlation" ranks by F and then drops each
    column whose absolute correlation with a better, kept one exceeds `max_correlation`; no other
    ranking uses that limit. "none" gives every column in its own order, whatever `keep` is.

    `labels` may be (samples, classes) of 1, 0 and -1 for unknown. Each column is then ranked by
    the class that it separates best.
    """
    check_choice("selection.ranking", ranking, get_args(Ranking))
    if keep is not None:
        check_count("The number of features to keep", keep, 1)
    if not 0 < max_correlation <= 1:
        raise UsageError(
            f"selection.max_correlation must be above 0 and at most 1, not {max_correlation}."
        )
    if values.ndim != 2 or len(values) != len(labels) or not len(values):
        raise UsageError(
            "Selection needs (rows, features) values and a label for each of 1 or more rows, "
            f"not shapes {values.shape} and {labels.shape}."
        )
    if ranking == "none":
        return np.arange(values.shape[1])
    score = t_scores if ranking == "t" else f_scores
    if labels.ndim == 1:
        scores = score(values, labels)
    else:
        each = [score(values[own >= 0], own[own >= 0]) for own in labels.T if (own >= 0).any()]
        scores = np.max(each, axis=0)
    order = np.argsort(-scores, kind="stable")
    if ranking == "correlation":
        order = _drop_correlated(values, order, max_correlation)
    return order[:keep]


def t_scores(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Welch's |t| of each column; with more than two classes, the largest of one against the rest.

    A constant column scores 0, and so does every column when there is one class.
    """
    columns = _standard_columns(values)
    scores = np.zeros(len(columns))
    classes = np.unique(labels)
    for label in classes[1:] if len(classes) <= 2 else classes:
        inside, outside = columns[:, labels == label], columns[:, labels != label]
        error = sum(side.var(axis=1) / max(side.shape[1] - 1, 1) for side in (inside, outside))
        gap = np.abs(inside.mean(axis=1) - outside.mean(axis=1))
        scores = np.maximum(scores, gap / np.sqrt(np.maximum(error, _LEAST_VARIANCE)))
    return scores


def f_scores(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The one-way ANOVA F of each column. A constant column scores 0."""
    columns = _standard_columns(values)
    classes = np.unique(labels)
    between, within = np.zeros((2, len(columns)))
    if len(classes) < 2:
        return between
    for label in classes:
        group = columns[:, labels == label]
        between += group.shape[1] * group.mean(axis=1) ** 2 / (len(classes) - 1)
        within += group.shape[1] * group.var(axis=1) / max(len(labels) - len(classes), 1)
    return between / np.maximum(within, _LEAST_VARIANCE)


def _standard_columns(values: np.ndarray) -> np.ndarray:
    return z_score(values.T.astype(np.float64))


def _drop_correlated(values: np.ndarray, order: np.ndarray, limit: float) -> np.ndarray:
    columns = _standard_columns(values)
    correlation = np.minimum(np.abs(columns @ columns.T) / len(values), 1)
    kept: list[int] = []
    for column in order:
        if not (correlation[column, kept] > limit).any():
            kept.append(column)
    return np.array(kept, dtype=np.intp)
