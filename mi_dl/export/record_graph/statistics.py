"""Medians, quantiles and windows over lengths that are known only at run time."""

from typing import Any

import numpy as np

from mi_dl.graphs.values import Value, arange, concatenate, maximum, minimum, where

# Sorts behind every measure.
_LAST = 1e30


def ranked(values: Value, rank: Any, axis: int = -1) -> Value:
    """As np.sort(values, axis).take(rank, axis)."""
    return values.lowest(rank + 1, axis, ordered=False).max(axis)


def upper_median(values: Value, axis: int = -1) -> Value:
    return ranked(values, values.size(axis) // 2, axis)


def median(values: Value, axis: int = -1) -> Value:
    count = values.size(axis)
    ordered = values.lowest(count // 2 + 1, axis)
    return 0.5 * (ordered.take((count - 1) // 2, axis) + ordered.take(-1, axis))


def quartiles(values: Value) -> tuple[Value, Value, Value]:
    count = values.size()
    found = values.lowest(count).take(count * np.array([1, 2, 3]) // 4)
    return found[0], found[1], found[2]


def median_among(values: Value, mask: Value, upper: bool = False) -> Value:
    """Along the last axis, over the places that the one-dimensional `mask` marks."""
    count = maximum(mask.sum(), 1)
    ordered = where(mask, values, _LAST).lowest(count // 2 + 1)
    higher = ordered.take(-1, -1)
    return higher if upper else 0.5 * (ordered.take((count - 1) // 2, -1) + higher)


def lower_quartile_among(values: Value, mask: Value) -> Value:
    """(rows, 1) of each row of `values`, over what its row of `mask` marks."""
    ranks = mask.sum(1) // 4
    return where(mask, values, _LAST).lowest(ranks.max() + 1).take_along(ranks[:, None])


def at_least(values: Value, count: int, filler: Any) -> Value:
    return concatenate([values, np.full(count, filler)])[: maximum(values.size(), count)]


def blocks(rows: Value, width: Any) -> Value:
    """(rows, time) -> (rows, blocks, width), without what is left over."""
    return rows[:, : rows.size() // width * width].reshape(0, -1, width)


def around(centres: Value, reach: int) -> Value:
    return centres[:, None] + np.arange(-reach, reach + 1)


def inward_windows(count: Value, reach: int) -> Value:
    """(count, width): the places around each. Near an end, the window moves inwards."""
    width = minimum(count, 2 * reach + 1)
    return (arange(count) - reach).clip(0, count - width)[:, None] + arange(width)
