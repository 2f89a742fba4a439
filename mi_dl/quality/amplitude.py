"""Whether the samples, as they were recorded, have the size of an ECG and lie within range."""

from typing import Any

import numpy as np

from mi_dl.dsp.arrays import blocks, median_among, when
from mi_dl.quality.checks import Check, Checks
from mi_dl.quality.findings import Notice, Refusal, Unfit
from mi_dl.quality.layout import Leads

_POSSIBLE_SWING_MV, _USUAL_SWING_MV = (0.08, 12.0), (0.3, 5.0)
_CLIPPED_SHARE = 0.2
# A baseline without noise is a pile of samples too, but lies at zero.
_LEAST_RAIL_MV = 0.05
# The pile outnumbers the samples that lie within this share of the lead's range from it. A scan's
# pixels or a coarse converter flatten a small wave's top, so that is at least so many of the
# signal's smallest steps, up to so many mV.
_NEAR_RAIL_SHARE, _NEAR_RAIL_STEPS, _NEAR_RAIL_MV = 0.05, 8.5, 0.04
# A lead stays at its rail for this many steps, and for this share of all.
_LEAST_HELD, _LEAST_HELD_SHARE = 3, 0.001


def measure_swing(signal: np.ndarray, fs: float) -> Any:
    """The size within two seconds, as the median over time and leads, but for what stands still."""
    parts = blocks(signal, np.minimum(signal.shape[1], round(2 * fs)))
    swings = (np.fmax.reduce(parts, axis=2) - np.fmin.reduce(parts, axis=2)).reshape(-1)
    return median_among(swings, swings > 0, upper=True) * (swings > 0).any()


def measure_clipping(signal: np.ndarray) -> np.ndarray:
    """The share of each lead that is piled up at its highest or lowest value. Gaps are NaN."""
    top, bottom = np.fmax.reduce(signal, axis=1), np.fmin.reduce(signal, axis=1)
    least = np.maximum(_LEAST_HELD_SHARE * signal.shape[1], _LEAST_HELD)

    def piled_up(rail: np.ndarray) -> np.ndarray:
        at_rail = signal == rail[:, None]

        def share() -> np.ndarray:
            count, held = at_rail.sum(axis=1), (at_rail[:, 1:] & at_rail[:, :-1]).sum(axis=1)
            steps = np.abs(signal[:, 1:] - signal[:, :-1])
            coarse = _NEAR_RAIL_STEPS * np.where(steps > 0, steps, 1.0).min(axis=1)
            reach = np.maximum(_NEAR_RAIL_SHARE * (top - bottom), np.minimum(coarse, _NEAR_RAIL_MV))
            near = np.abs(signal - rail[:, None]) < reach[:, None]
            piled = (held >= least) & (np.abs(rail) > _LEAST_RAIL_MV)
            return count * (piled & (2 * count > near.sum(axis=1))) / signal.shape[1]

        return when(np.count_nonzero(at_rail[:, 1:] & at_rail[:, :-1]) >= least, share, none)

    none = 0.0 * (top > bottom)
    return piled_up(top) + piled_up(bottom)


def amplitude(swing: Any, leads: Leads) -> Checks:
    size = {"swing": swing}
    yield Check(Refusal.TOO_SMALL, swing < _POSSIBLE_SWING_MV[0], size)
    yield Check(Refusal.TOO_LARGE, swing > _POSSIBLE_SWING_MV[1], size)
    # Limb leads are the smallest, and one alone is smaller still when it lies across the axis.
    least = _USUAL_SWING_MV[0] / (1 + (leads.limb_count == np.count_nonzero(leads.measured)))
    yield Check(Notice.AMPLITUDE, (swing < least) | (swing > _USUAL_SWING_MV[1]), size)


def clipping(shares: np.ndarray, leads: Leads) -> Checks:
    yield Check(Unfit.CLIPPED, leads.sources & (shares > _CLIPPED_SHARE), {"share": shares})
    yield Check(Notice.CLIPPING, leads.sources & (shares > 0))
