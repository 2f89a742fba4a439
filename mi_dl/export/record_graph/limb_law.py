"""Einthoven's law, as in `quality.limb_law`. The limb leads are the first six rows."""

from itertools import combinations

import numpy as np

from mi_dl.export.record_graph.ecg_likeness import slow_copy, smooth_and_slope
from mi_dl.export.record_graph.leads import Layout
from mi_dl.export.record_graph.statistics import median_among
from mi_dl.graphs.control_flow import choose
from mi_dl.graphs.values import Value, maximum, minimum, where
from mi_dl.quality import limb_law as rules
from mi_dl.records.lead_sets import LIMBS
from mi_dl.records.leads import LIMB_WEIGHTS

_TINY = 1e-20
_SQUARINGS = 6


def _unexplained(leads: list[str]) -> np.ndarray:
    """The projection on what the law cannot explain among these leads."""
    there = np.array([lead in leads for lead in LIMB_WEIGHTS])
    weights = np.array(list(LIMB_WEIGHTS.values())) * there[:, None]
    return (np.diag(there) - weights @ np.linalg.pinv(weights)).ravel()


def _trace(matrix: Value) -> Value:
    return (matrix * np.eye(LIMBS)).sum() + _TINY


def _among(products: Value, leads: Value) -> Value:
    own = products[:LIMBS, :LIMBS] * (leads[:LIMBS, None] & leads[:LIMBS])
    return own / _trace(own)


def column_order(signal: Value, missing: Value, measured: Value, layout: Layout) -> Value:
    """The rows in their true order: two limb leads change places if that alone mends the law."""
    pairs = np.array([(0, 0), *combinations(range(LIMBS), 2)])
    orders = np.tile(np.arange(len(layout.rows)), (len(pairs), 1))
    np.put_along_axis(orders, pairs, pairs[:, ::-1], axis=1)
    cells = (LIMBS * orders[:, :LIMBS, None] + orders[:, None, :LIMBS]).reshape(len(pairs), -1)

    whole = ~(missing & measured[:, None])[:LIMBS].any(0)
    steps = (signal[:LIMBS] - signal[:LIMBS, :1]) * whole
    slope = smooth_and_slope(slow_copy(steps, layout.fs))[1]
    products = _among(slope @ slope.transpose(), measured).reshape(-1)
    misses = abs(products.take(cells) @ layout.look_up(measured, _unexplained)).sqrt()
    left = where(measured.take(pairs[1:]).all(1), misses[1:], 1.0)
    ranks = left.lowest(2)
    miss, best, second = misses[0], ranks[0], ranks[1]
    mends = (
        (miss >= rules.LEAST_MISS) & (best < rules.LEFT_SHARE * miss) & (2 * best < second - 1e-3)
    )
    mends &= (measured[:LIMBS].sum() > 3) & layout.sources(measured)[:LIMBS].any()
    return signal.recorder.value(orders).take(mends * ((-left).argmax() + 1))


def _without_main_axis(matrix: Value) -> Value:
    """ONNX has no eigenvectors, but a high power of a matrix leaves only its first."""
    axis = matrix
    for _ in range(_SQUARINGS):
        axis = axis / _trace(axis)
        axis = axis @ axis
    axis = axis / _trace(axis)
    return matrix - axis * (matrix * axis).sum()


def check_einthoven(
    products: Value, contrast: Value, sound: Value, layout: Layout
) -> tuple[Value, Value]:
    """Whether the `sound` limb leads earn a warning, and whether a refusal."""
    products = _among(products, sound)
    miss = abs(products.reshape(-1) @ layout.look_up(sound, _unexplained)).sqrt()
    usual = median_among(contrast, sound & layout.limbs, upper=True)
    noise = minimum(1.5 / maximum(usual, 1), rules.PLANE_REFUSAL)
    broken = miss > maximum(noise, rules.LAW_WARNING)

    def foreign() -> list[Value]:
        off_plane = abs(_trace(_without_main_axis(_without_main_axis(products)))).sqrt()
        return [(miss > rules.LAW_REFUSAL) | (off_plane > rules.PLANE_REFUSAL)]

    return broken, choose(broken, foreign, [False])[0]
