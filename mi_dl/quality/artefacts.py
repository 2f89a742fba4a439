"""Noise, spikes and moving baselines, and the stretches of time that they drown."""

from typing import Any

import numpy as np

from mi_dl.dsp.arrays import FAR, arange, nearby, possibly, ranked, short_blocks, when
from mi_dl.quality.copies import CHUNK, SignalCopies

# A chunk is judged with this many on either side, and a complex lies within the second reach.
_REACH, _BEAT_REACH = 3, 8
# Noise is this many times a lead's quiet level, and this share of the steepness of its complexes.
_OVER_QUIET, _OF_COMPLEX = 4.0, 0.25
# How far the baseline moves within a second or so, in mV.
JUMP_MV, _WILD_MV = 3.0, 5.0
# A spike is this many mV, and this many times as high as the lead's complexes.
_SPIKE_MV, _SPIKE_RATIO = 2.0, 2.5
# One period of mains hum, in which a heart's signal hardly moves most of the time.
_RIPPLE_SECONDS, _RIPPLE_BLOCKS = 0.02, 500


def _quiet(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The lower quartile of each lead's `known` chunks."""
    ordered, leads = np.sort(np.where(known, values, FAR).T), values.shape[1]
    return ordered.reshape(-1)[arange(leads) * values.shape[0] + known.sum(axis=0) // 4]


def _ripple(signal: np.ndarray, fs: float) -> np.ndarray:
    width = max(round(_RIPPLE_SECONDS * fs), 2)
    count = signal.shape[1] // width
    step = 1 + count // _RIPPLE_BLOCKS
    starts = arange((count + step - 1) // step) * (step * width)
    periods = signal.take(starts + np.arange(width)[:, None], axis=1)
    return ranked(periods.max(axis=1) - periods.min(axis=1), starts.shape[0] // 2, axis=1)


class Artefacts:
    """Of each lead by itself, as (chunks, leads). The `holed` leads are bridged where `missing`.

    Attributes:
        chunk: the samples of a chunk.
        noisy: whether noise drowns the lead.
        jumps: how far its baseline moves in mV, or 0 if no lead's moves far.
        wild: whether that is beyond what a filter takes out.
        sizes: how far it swings, in mV.
        swings: (leads,) the size of its complexes; 0 if no size is that of a spike.
        ripple: (leads,) the noise and hum in mV that is always there.
    """

    def __init__(self, copies: SignalCopies, missing: np.ndarray, holed: np.ndarray) -> None:
        self.chunk = CHUNK * copies.factor
        steepness, count = copies.steepness, copies.steepness.shape[0]

        def outside_gaps() -> Any:
            # A chunk's slopes rest on four slow samples more.
            span = np.arange(self.chunk + 4 * copies.factor)[:, None]
            touched = missing.T.take(arange(count) * self.chunk + span, axis=0).any(axis=0)
            return ~nearby(touched, _REACH).any(axis=0)

        known = when(holed, outside_gaps, steepness >= 0)
        complexes = _quiet(nearby(steepness, _BEAT_REACH).max(axis=0), known)
        # Noise leaves at most one calm chunk in a window.
        calm = nearby(steepness <= _OF_COMPLEX * complexes, _REACH)
        self.noisy = known & (calm.sum(axis=0) < 2)
        if possibly(self.noisy):
            floor = ranked(nearby(steepness, _REACH), 1)
            self.noisy &= floor > _OVER_QUIET * _quiet(floor, known)

        chunks = short_blocks(copies.slow[2:-2], CHUNK)
        self.sizes = chunks.max(axis=0) - chunks.min(axis=0)
        means = short_blocks(copies.smooth[:-2], CHUNK).sum(axis=0) / (4 * CHUNK)

        def jumps() -> np.ndarray:
            level = ranked(nearby(means, _REACH), np.minimum(count // 2, _REACH))
            top, bottom = (nearby(np.where(known, x, -FAR), 4).max(axis=0) for x in (level, -level))
            return np.maximum(top + bottom, 0)

        def swings() -> np.ndarray:
            return _quiet(nearby(self.sizes, _BEAT_REACH).max(axis=0), known) * known.any(axis=0)

        self.jumps = when(means.max(axis=0) - means.min(axis=0) > JUMP_MV, jumps, 0 * means)
        # Against the complexes too, so that wrong units are not taken for a wild baseline.
        self.wild = self.jumps > np.maximum(complexes, _WILD_MV)
        self.swings = when(self.sizes > _SPIKE_MV, swings, 0 * complexes)
        self.ripple = _ripple(copies.signal, copies.fs)

    def drowned(self, leads: np.ndarray) -> Any:
        """(chunks,): whether most of `leads` are noisy or wild, there or close by."""
        lost = self.noisy | self.wild
        if not possibly(lost):
            return lost[:, 0]
        drowned = 2 * (lost & leads).sum(axis=1) > np.count_nonzero(leads)
        # One steep beat close after another can fill a window, but not those around it.
        return nearby(drowned & nearby(drowned, 2).all(axis=0), 4).any(axis=0)

    def spikes(self, leads: np.ndarray) -> np.ndarray:
        """The height in mV of what towers over a lead's complexes, or 0."""
        towers = self.sizes > np.maximum(_SPIKE_RATIO * self.swings, _SPIKE_MV)
        if possibly(towers):
            # A pacemaker or an ectopic beat shows in all leads, and is no fault.
            resting = ((self.sizes < 0.5 * self.swings) & leads).sum(axis=1)
            towers &= (3 * resting >= np.count_nonzero(leads))[:, None]
        return self.sizes * towers
