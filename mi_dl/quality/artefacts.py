"""Noise, spikes and moving baselines, and the stretches of time that they drown."""

from dataclasses import dataclass
from itertools import compress

import numpy as np

from mi_dl.dsp.beats import median
from mi_dl.quality.ecg_likeness import slow_copy, smooth_and_slope
from mi_dl.records.leads import lead_list
from mi_dl.records.record import Record

# Time goes in chunks of about 110 ms, each judged with this many on either side.
CHUNK, REACH = 11, 3
# Noise is this many times a lead's quiet level, and this share of the steepness of its complexes.
OVER_QUIET, OF_COMPLEX = 4.0, 0.25
# How far the baseline moves within a second or so, in mV.
_JUMP_MV, WILD_MV = 3.0, 5.0
NOISY_SHARE = 0.15
# A spike is this many mV, and this many times as high as the lead's complexes.
_SPIKE_MV, _SPIKE_RATIO = 2.0, 2.5
# One period of mains hum, in which a heart's signal hardly moves most of the time.
_RIPPLE_SECONDS, _RIPPLE_MV, _RIPPLE_SAMPLES = 0.02, 0.3, 500
# A lead is wild throughout if it swings beyond any heart, and far beyond the calm leads.
CALM_SWING_MV, WILD_SWING_MV, WILD_RATIO = 5.0, 12.0, 10.0


@dataclass(frozen=True, eq=False)
class Artefacts:
    """By lead and chunk of time.

    Attributes:
        noisy: whether noise drowns the lead.
        jumps: how far its baseline moves, in mV.
        wild: whether that is beyond what a filter takes out.
        spikes: the height in mV of what towers over the lead's complexes, or 0.
        swings: (leads,) the height in mV of those complexes.
        ripple: (leads,) the noise and hum in mV that is always there.
        drowned: (chunks,) whether most leads are noisy or wild, there or close by.
        chunk: the samples of a chunk.
    """

    noisy: np.ndarray
    jumps: np.ndarray
    wild: np.ndarray
    spikes: np.ndarray
    swings: np.ndarray
    ripple: np.ndarray
    drowned: np.ndarray
    chunk: int

    def bursts(self, length: int) -> np.ndarray:
        """(length,): the samples at which most leads are drowned."""
        return self.drowned[(np.arange(length) // self.chunk).clip(max=len(self.drowned) - 1)]

    def wild_rows(self) -> np.ndarray:
        """Leads that a wild baseline takes much of, outside the bursts."""
        wild = (self.wild & ~self.drowned).mean(axis=1) > NOISY_SHARE
        if len(calm := self.swings[self.swings < CALM_SWING_MV]):
            wild |= self.swings > max(WILD_SWING_MV, WILD_RATIO * float(median(calm)))
        return wild

    def warnings(self, leads: tuple[str, ...], judged: list[str]) -> list[str]:
        """Of those among `leads` that are `judged`, outside the bursts."""
        counts = np.outer([lead in judged for lead in leads], ~self.drowned)
        warnings = []
        if noisy := list(compress(leads, (self.noisy & counts).mean(axis=1) > NOISY_SHARE)):
            warnings.append(f"Noise: {lead_list(noisy)} drowned in it for part of the time.")
        ripple = self.ripple * counts.any(axis=1)
        if humming := list(compress(leads, ripple > _RIPPLE_MV)):
            warnings.append(
                f"Noise: {lead_list(humming)} overlaid with up to {ripple.max():.1f} mV of noise "
                "or mains hum. Check the electrodes and the cables."
            )
        jumps = (self.jumps * counts).max(axis=1)
        if moving := list(compress(leads, jumps > _JUMP_MV)):
            warnings.append(
                f"Unsteady baseline: {lead_list(moving)} shifted by up to {jumps.max():.1f} mV "
                "at once. Check the electrodes, and that the patient lies still."
            )
        spikes = (self.spikes * counts).max(axis=1) * (jumps <= _JUMP_MV)
        if spiky := list(compress(leads, spikes)):
            warnings.append(
                f"Spikes: {lead_list(spiky)} hit by spikes of up to {spikes.max():.1f} mV. Check "
                "for a loose electrode."
            )
        return warnings


def _chunks(values: np.ndarray) -> np.ndarray:
    """(leads, samples of a chunk, chunks): NumPy reduces a short last axis slowly."""
    whole = values[:, : values.shape[1] // CHUNK * CHUNK].reshape(len(values), -1, CHUNK)
    return np.ascontiguousarray(whole.swapaxes(1, 2))


def _windows(count: int, reach: int) -> np.ndarray:
    """(count, width): the chunks around each. Near an end, the window moves inwards."""
    width = min(2 * reach + 1, count)
    return (np.arange(count) - reach).clip(0, count - width)[:, None] + np.arange(width)


def _quiet(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """(leads, 1): the lower quartile of each lead's `known` chunks."""
    ordered = np.sort(np.where(known, values, np.inf))
    return np.take_along_axis(ordered, known.sum(axis=1, keepdims=True) // 4, axis=1)


def _ripple(record: Record) -> np.ndarray:
    width = max(round(_RIPPLE_SECONDS * record.fs), 2)
    count = record.signal.shape[1] // width
    starts = np.arange(0, count, 1 + count // _RIPPLE_SAMPLES) * width
    blocks = record.signal[:, np.arange(width)[:, None] + starts]
    return median(np.nan_to_num(np.ptp(blocks, axis=1)))


def find_artefacts(record: Record) -> Artefacts:
    """`record` lasts a second or more, and may have NaN in its gaps."""
    slow, factor = slow_copy(record.signal, record.fs)
    smooth, slope = smooth_and_slope(slow)
    heights = np.abs(_chunks(slope)).max(axis=1)
    count = heights.shape[1]
    near = _windows(count, REACH)
    known = np.isfinite(heights)[:, near].all(axis=2)
    heights = np.nan_to_num(heights)
    floor = np.sort(heights[:, near])[:, :, 1]
    complexes = _quiet(heights[:, _windows(count, 8)].max(axis=2), known)
    noisy = floor > np.maximum(OVER_QUIET * _quiet(floor, known), OF_COMPLEX * complexes)

    level = median(_chunks(smooth)[..., :count].mean(axis=1)[:, near]) / 4
    level = np.where(known, level, np.nan)[:, _windows(count, 4)]
    jumps = np.nan_to_num(np.fmax.reduce(level, axis=2) - np.fmin.reduce(level, axis=2))
    # Against the complexes too, so that wrong units are not taken for a wild baseline.
    wild = jumps > np.maximum(WILD_MV, complexes)
    noisy &= known
    sizes = np.nan_to_num(np.ptp(_chunks(slow[:, 2:])[..., :count], axis=1))
    swings = _quiet(sizes[:, _windows(count, 8)].max(axis=2), known)
    spikes = sizes * (sizes > np.maximum(_SPIKE_MV, _SPIKE_RATIO * swings))
    # A pacemaker or an ectopic beat shows in all leads, and is no fault.
    spikes *= (sizes < 0.5 * swings).mean(axis=0) >= 1 / 3
    drowned = (noisy | wild).mean(axis=0) > 0.5
    # One steep beat close after another can fill a window, but not those around it.
    drowned &= drowned[_windows(count, 2)].all(axis=1)
    drowned = drowned[_windows(count, 4)].any(axis=1)
    swings = np.nan_to_num(swings[:, 0], posinf=0)
    return Artefacts(noisy, jumps, wild, spikes, swings, _ripple(record), drowned, CHUNK * factor)
