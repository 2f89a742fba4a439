"""Stretches too short to be filtered or judged alone, and the recording that their beats make.

Filters, models and the ST rule all want simultaneous leads with beats before and after. So each
lead's own beats are cut out as whole cycles, and the cycles are joined, aligned across the leads.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from mi_dl.dsp.beats import BEAT_FS, SAMPLES_AFTER, SAMPLES_BEFORE, median
from mi_dl.dsp.r_peaks import locate_r_peaks
from mi_dl.dsp.st_levels import aligned_beats, without_baseline
from mi_dl.quality import gaps
from mi_dl.quality.copies import SignalCopies, flat_rows
from mi_dl.quality.findings import Finding, Unfit
from mi_dl.quality.likeness import Likeness, Pooled, measure_likeness
from mi_dl.quality.paper.rebuilt import Rebuilt
from mi_dl.quality.rules import QUIET_SHARE
from mi_dl.records.record import Record

QRS_SECONDS = 0.1
# A cycle holds a model's whole beat, if need be with its neighbours, and has this share before R.
_SHORTEST_CYCLE_SECONDS, _SHARE_BEFORE = 0.72, 0.39
_USUAL_INTERVAL_SECONDS = 0.9
# A model's beat may lack this much, where it is level anyway.
_LACKING_SECONDS = 0.06
_SEAM_SECONDS = 0.04
# The cycles on either side, which let the filters settle.
_MARGIN_CYCLES = 4
_LEAST_CONTRAST = 1.4


@dataclass(frozen=True, eq=False)
class Stretch:
    """Leads that share a time.

    Attributes:
        rows: their places in the record.
        start: the record's sample at which `signal` begins.
        signal: with its gaps bridged, which `missing` marks.
        peaks: in fractional samples of `signal`.
    """

    rows: np.ndarray
    start: int
    fs: float
    signal: np.ndarray
    missing: np.ndarray
    peaks: np.ndarray

    @cached_property
    def measures(self) -> tuple[Likeness, Pooled]:
        copies = SignalCopies(self.signal, self.fs)
        likeness = measure_likeness(copies, np.resize(self.peaks, max(len(self.peaks), 2)))
        return likeness, Pooled(likeness, np.ones(len(self.rows), bool), copies)

    def noise_rows(self) -> np.ndarray:
        """Those that have no beats, other than by being small."""
        own = self.measures[0]
        loud = own.background > QUIET_SHARE * (own.contrast * own.background).max()
        lost = own.beatless | (own.contrast < _LEAST_CONTRAST)
        return self.rows[lost & loud & ~(own.repeating & (len(self.peaks) > 2))]


def take_stretch(record: Record, rows: np.ndarray, time: slice) -> Stretch:
    signal = record.signal[rows, time]
    bridged = gaps.bridge(signal)
    peaks = locate_r_peaks(bridged, record.fs) if signal.shape[1] > len(rows) else np.empty(0)
    return Stretch(rows, time.start, record.fs, bridged, np.isnan(signal), peaks)


def cycle_offsets(intervals: np.ndarray, fs: float) -> np.ndarray:
    """The samples of a cycle from its R peak, for beats that lie `intervals` samples apart."""
    interval = median(intervals) if len(intervals) else _USUAL_INTERVAL_SECONDS * fs
    length = round(interval * np.ceil(_SHORTEST_CYCLE_SECONDS * fs / interval))
    return np.arange(length) - round(_SHARE_BEFORE * length)


def cut_cycles(stretch: Stretch, offsets: np.ndarray, fs: float) -> np.ndarray:
    """(beats, leads, offsets) without their baseline, and NaN where the stretch holds nothing."""
    cycles = aligned_beats(stretch.signal, stretch.peaks, offsets)
    cycles = without_baseline(cycles, stretch.peaks, offsets, QRS_SECONDS * fs)
    unknown = np.pad(stretch.missing, ((0, 0), (1, 1)), constant_values=True)
    places = np.rint(stretch.peaks).astype(int)[:, None] + offsets + 1
    cycles[unknown.take(places, axis=1, mode="clip").swapaxes(0, 1)] = np.nan
    return cycles


def _known_median(cycles: np.ndarray) -> np.ndarray:
    """Over the first axis, of the values that are not NaN."""
    ordered, count = np.sort(cycles, axis=0), np.isfinite(cycles).sum(axis=0, keepdims=True)
    middles = np.concatenate([(count - 1).clip(0) // 2, count // 2])
    return np.take_along_axis(ordered, middles, axis=0).mean(axis=0)


def join_cycles(
    record: Record, stretches: list[Stretch], offsets: np.ndarray, count: int, noise: list[int]
) -> Rebuilt:
    """`count` beats of each lead. Its median beat fills in for what a lead has too few of.

    The peaks of all `stretches` mark the same point of the complex. The `noise` rows show none.
    """
    fs = record.fs
    slots = np.zeros((count + 2 * _MARGIN_CYCLES, len(record.leads), len(offsets)), np.float32)
    window = (offsets >= -SAMPLES_BEFORE * fs / BEAT_FS) & (offsets <= SAMPLES_AFTER * fs / BEAT_FS)
    partial = np.zeros(len(record.leads), bool)
    for stretch in stretches:
        cycles = cut_cycles(stretch, offsets, fs)
        typical = _known_median(cycles)
        unknown = np.isnan(typical)
        partial[stretch.rows] = unknown[:, window].sum(axis=1) > _LACKING_SECONDS * fs
        partial[stretch.rows] |= unknown[:, np.abs(offsets) <= QRS_SECONDS * fs].any(axis=1)
        slots[:, stretch.rows] = typical = gaps.bridge(typical)
        if len(cycles) <= count:
            own = slice(_MARGIN_CYCLES, _MARGIN_CYCLES + len(cycles))
            slots[own, stretch.rows] = np.where(np.isnan(cycles), typical, cycles)
    seam = np.linspace(0, 1, round(_SEAM_SECONDS * fs) + 2, dtype=np.float32)[1:-1]
    slots[:-1, :, -len(seam) :] += (slots[1:, :, :1] - slots[:-1, :, -1:]) * seam
    signal = np.concatenate(list(slots), axis=1)

    # The point that the detector marks when it sees all leads, as it did in training.
    centres = (np.arange(count) + _MARGIN_CYCLES) * len(offsets) - offsets[0]
    shifts = locate_r_peaks(signal, fs) - (centres[0] - len(offsets))
    shifts = shifts[np.abs(shifts) < QRS_SECONDS * fs]
    shift = shifts[0] if len(shifts) else 0.0
    unfit = [
        Finding(Unfit.BEATLESS, tuple(record.leads[row] for row in noise)),
        Finding(
            Unfit.NO_WHOLE_BEAT, tuple(compress(record.leads, partial & ~flat_rows(record.signal)))
        ),
    ]
    source_peaks = np.sort(np.concatenate([one.start + one.peaks for one in stretches])) + shift
    return Rebuilt(replace(record, signal=signal), centres + shift, unfit, record, source_peaks)
