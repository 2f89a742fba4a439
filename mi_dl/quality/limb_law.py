"""Einthoven's law: any three limb leads are sums of the same two. They are the first six rows."""

from itertools import combinations
from typing import Any

import numpy as np

from mi_dl.dsp.arrays import TINY, look_up, median_among, possibly, when
from mi_dl.quality.checks import Check, Checks
from mi_dl.quality.copies import SignalCopies
from mi_dl.quality.findings import Notice, Refusal
from mi_dl.quality.layout import Layout, Leads
from mi_dl.quality.measures import Strip
from mi_dl.records.lead_sets import LIMBS
from mi_dl.records.leads import LIMB_WEIGHTS

_WARNING, _REFUSAL, _PLANE_REFUSAL = 0.1, 0.6, 0.25
# Leads from different stretches of paper show different beats, and keep the law only roughly.
_PAPER_WARNING = 0.3
# A change of the columns explains a miss above this if it leaves less than this share of it.
_LEAST_MISS, _LEFT_SHARE = 0.04, 0.33
_SWAP_SECONDS = 60
_SQUARINGS = 10
# In samples at about 100 Hz.
_LEAST_COLUMN = 50
_IDENTITY = np.eye(LIMBS)


def _unexplained(layout: Layout, leads: tuple[str, ...]) -> np.ndarray:
    """The projection on what the law cannot explain among these leads."""
    there = layout.mask(leads)[:LIMBS]
    weights = np.array(list(LIMB_WEIGHTS.values())) * there[:, None]
    return (np.diag(there) - weights @ np.linalg.pinv(weights)).ravel()


def _unit(matrix: np.ndarray) -> np.ndarray:
    return matrix / ((matrix * _IDENTITY).sum() + TINY)


def _among(products: np.ndarray, leads: np.ndarray) -> np.ndarray:
    return _unit(products[:LIMBS, :LIMBS] * (leads[:LIMBS, None] & leads[:LIMBS]))


def _miss(cells: np.ndarray, leads: np.ndarray, layout: Layout) -> Any:
    """The share of the signal that the law leaves unexplained, for (..., 36) products."""
    return np.sqrt(np.abs(cells @ layout.by_limbs(leads, _unexplained)))


def column_order(strip: Strip, paper: bool = False) -> Any:
    """The rows in their true order: two limb leads change places if that alone mends the law."""
    layout, measured, copies = strip.layout, strip.live, strip.copies
    leads, given = Leads(layout, measured), np.arange(len(layout.rows))
    if not layout.all_limbs:
        return given
    slope = copies.slope[: round(_SWAP_SECONDS * copies.fs / copies.factor), :LIMBS]

    def outside_gaps() -> np.ndarray:
        whole = strip.missing[:LIMBS, 2 * copies.factor :: copies.factor].sum(axis=0) == 0
        return slope * whole[: slope.shape[0], None]

    known = when(strip.absent > 0, outside_gaps, slope)
    cells = _among(known.T @ known, measured).reshape(-1)
    miss = _miss(cells, measured, layout)
    # Among three leads, another exchange always does as well.
    broken = (miss >= (_PAPER_WARNING if paper else _LEAST_MISS)) & (leads.limb_count > 3)
    if not possibly(broken := broken & leads.sources[:LIMBS].any()):
        return given
    pairs = np.array(list(combinations(range(LIMBS), 2)))
    orders = np.tile(given, (len(pairs), 1))
    np.put_along_axis(orders, pairs, pairs[:, ::-1], axis=1)
    moved = (LIMBS * orders[:, :LIMBS, None] + orders[:, None, :LIMBS]).reshape(len(pairs), -1)
    left = np.where(measured[pairs].all(axis=1), _miss(cells[moved], measured, layout), 1.0)
    ranks = np.sort(left)
    mends = broken & (ranks[0] < _LEFT_SHARE * miss) & (2 * ranks[0] < ranks[1] - 1e-3)
    return look_up(
        mends * (1 + (-left).argmax()), 1 + len(orders), np.vstack([given, orders]).__getitem__
    )


def breaks_in_a_column(recorded: np.ndarray, sound: np.ndarray, layout: Layout) -> bool:
    """Whether `sound` limb leads miss the law while they run together. Blanks are NaN."""
    slope = SignalCopies(recorded, layout.fs).slope
    known = np.isfinite(slope) & sound & layout.limbs
    sets = known @ layout.bits
    for number in np.flatnonzero(np.bincount(sets) >= _LEAST_COLUMN):
        own, together = np.nan_to_num(slope[sets == number]), layout.bits & number > 0
        if _miss(_among(own.T @ own, together).ravel(), together, layout) > _PAPER_WARNING:
            return True
    return False


def _without_main_axis(matrix: np.ndarray) -> np.ndarray:
    """A graph has no eigenvectors, but a high power of a matrix leaves only its first."""
    axis = _unit(matrix)
    for _ in range(_SQUARINGS):
        axis = _unit(axis @ axis)
    return matrix - axis * (matrix * axis).sum()


def einthoven(
    products: np.ndarray,
    contrast: np.ndarray,
    sound: np.ndarray,
    leads: Leads,
    excused: Any,
    paper: bool = False,
) -> Checks:
    """From the `complex_products` of the `sound` leads. What is `excused` is not refused."""
    layout, limbs = leads.layout, sound & leads.layout.limbs
    if not layout.all_limbs:
        return
    products = _among(products, sound)
    miss = _miss(products.reshape(-1), sound, layout)
    if not possibly(
        broken := (miss > (_PAPER_WARNING if paper else _WARNING)) & leads.sources[:LIMBS].any()
    ):
        return
    # Noise that differs from lead to lead breaks the law a little.
    noise = 1.5 / np.maximum(median_among(contrast, limbs, upper=True), 1)
    broken &= miss > np.minimum(noise, _PLANE_REFUSAL)

    def is_foreign() -> Any:
        # Leads that were scaled one by one still lie in one plane; foreign ones do not.
        rest = _without_main_axis(_without_main_axis(products)) * _IDENTITY
        return (miss > _REFUSAL) | (rest.sum() > _PLANE_REFUSAL**2)

    signs = 1 - 2 * np.eye(len(layout.rows), LIMBS)
    turned = (products * (signs[:, :, None] * signs[:, None])).reshape(len(signs), -1)
    negated = (_miss(turned, sound, layout) < _LEFT_SHARE * miss) & (limbs.sum() > 3)
    refused, numbers = when(broken & ~excused, is_foreign, broken & False), {"miss": miss}
    yield Check(Refusal.NEGATED_LEAD, limbs & refused & negated.any(), numbers, negated)
    yield Check(Refusal.LIMB_LAW, limbs & refused, numbers)
    yield Check(Notice.NEGATED_LEAD, limbs & broken & negated.any(), numbers, negated)
    yield Check(Notice.LIMB_LAW, limbs & broken & ~negated.any(), numbers)
