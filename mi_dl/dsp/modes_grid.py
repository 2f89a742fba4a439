"""The few frequencies on which the fast form of MVMD iterates, for every back end.

The gains are smooth in frequency, so they are found at nodes and a spline fills in the rest. Two
modes that compete for one tone, such as mains hum, make them too sharp for that, and so does
noise that holds a mode among the highest frequencies. The back ends watch for it as they iterate,
and do such an item again on every frequency.
"""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from mi_dl.dsp.modes_settings import MvmdSettings

_NODES = 128
# The lowest modes of an ECG lie close together, so each of the first bins is a node.
_SINGLE_BINS = 26
# From there the step grows, to 7.5 bins, and again above where the highest mode starts.
_WIDENING = {_SINGLE_BINS: 0, 86: 1, 116: 1, _NODES - 1: 2.5}
# A higher degree carries a gain's peak too far, into bins that have a million times the power.
_DEGREE = 6
# Smaller weights are lost in float32, and their tails would be slow denormal numbers.
_NEGLIGIBLE = 1e-8
# Spans are whole blocks long, which spares vectorised loops a scalar tail.
_BLOCK = 32
# The sharpness of the gains depends on the settings, and the nodes were chosen for these.
_SETTINGS = MvmdSettings(n_modes=5, alpha=2000, tau=0, max_iter=499, exact=False)
_LENGTHS = (650, 651)
# An ECG has next to no power in these last bins, where the nodes are too few to show a sharp gain.
TOP_BINS = 130
MAX_TOP_SHARE = 1e-3


class RoughnessCheck(NamedTuple):
    """Gains are too sharp where `stencil`, slid along the nodes from `first_node`, passes `limit`.

    They are checked every `interval` updates as well as at the end, since two modes may part again.
    """

    stencil: tuple[float, ...]
    first_node: int
    limit: float
    interval: int


# A high difference, which is 1 for gains that alternate between 1 and -1 and tiny for smooth ones.
_ORDER = 8
_DIFFERENCE = tuple((-1) ** i * math.comb(_ORDER, i) / 2**_ORDER for i in range(_ORDER + 1))
CHECK = RoughnessCheck(_DIFFERENCE, first_node=_SINGLE_BINS, limit=2e-3, interval=50)


@dataclass(frozen=True, eq=False)
class Grid:
    """Iterate on `power @ weights.T`, and expand by `gains @ weights`.

    Attributes:
        frequencies: (nodes,), in cycles a sample.
        weights: (nodes, bins), float32.
        spans: (nodes, 2), the start and stop of the bins in which a node has weight.
    """

    frequencies: np.ndarray
    weights: np.ndarray
    spans: np.ndarray


@cache
def _grid(length: int) -> Grid:
    from scipy.interpolate import make_interp_spline

    widening = np.interp(np.arange(_NODES), list(_WIDENING), list(_WIDENING.values())).cumsum()
    nodes = np.arange(_NODES) + widening * (length - _NODES) / widening[-1]
    # A spline of even degree has its knots between the nodes.
    between = ((nodes[1:] + nodes[:-1]) / 2)[_DEGREE // 2 : -_DEGREE // 2]
    knots = np.pad(between, _DEGREE + 1, constant_values=(nodes[0], nodes[-1]))
    weights = make_interp_spline(nodes, np.eye(_NODES), _DEGREE, knots)(np.arange(length)).T
    kept = np.abs(weights) > _NEGLIGIBLE
    starts, stops = kept.argmax(axis=1), length - kept[:, ::-1].argmax(axis=1)
    widths = np.minimum(-(-(stops - starts) // _BLOCK) * _BLOCK, length)
    starts = np.minimum(starts, length - widths)
    spans = np.stack([starts, starts + widths], axis=1)
    return Grid(nodes / (2 * length), np.ascontiguousarray(weights * kept, np.float32), spans)


def coarse_grid(length: int, settings: MvmdSettings) -> Grid | None:
    """None where every frequency is needed. Stopping sooner leaves the gains no sharper."""
    suited = replace(settings, tol=_SETTINGS.tol, max_iter=_SETTINGS.max_iter)
    if suited == _SETTINGS and settings.max_iter <= _SETTINGS.max_iter and length in _LENGTHS:
        return _grid(length)
    return None
