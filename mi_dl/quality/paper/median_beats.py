"""A file that holds one median beat, as ECG machines compute it."""

from dataclasses import replace

import numpy as np

from mi_dl.dsp.beats import median
from mi_dl.quality.copies import flat_rows
from mi_dl.quality.findings import Finding, Notice, Refusal, Rejection
from mi_dl.quality.heartbeat import MIN_BEATS
from mi_dl.quality.paper.rebuilt import Rebuilt
from mi_dl.quality.paper.stretches import cycle_offsets, join_cycles, take_stretch
from mi_dl.records.record import Record

_SHORTEST_SECONDS = 0.6
# In seconds: the room that the complex needs before and after it, and the nearest other beat.
_BEFORE, _AFTER, _NEAREST = 0.2, 0.35, 0.3
# For up to two leads, and for more, whose median is steadier.
_LEAST_CONTRAST = (6.0, 3.0)
_PITCH_HZ = (5.0, 20.0)


def rebuild_median_beat(record: Record, allowed: bool) -> Rebuilt:
    """Unless it is `allowed`, even a true median beat is rejected."""
    fs, length = record.fs, record.signal.shape[1]
    size = {"seconds": length / fs, "fs": fs, "least": MIN_BEATS}

    def require(condition: object, otherwise: Refusal) -> None:
        if not condition:
            raise Rejection(Finding(otherwise, numbers=size))

    require(length / fs >= _SHORTEST_SECONDS, Refusal.TOO_SHORT)
    rows = np.flatnonzero(~flat_rows(record.signal))
    require(len(rows), Refusal.FLAT_SCRAP)
    stretch = take_stretch(record, rows, slice(0, length))
    peaks = stretch.peaks
    central = peaks[(peaks >= _BEFORE * fs) & (peaks < length - _AFTER * fs)]
    require(len(central), Refusal.NO_CENTRAL_QRS)
    # The neighbours of a median beat are blurred, or cut off.
    heights = replace(stretch, peaks=central).measures[0].local_contrast.sum(axis=1)
    ranks = heights[: len(central)] / heights.max() - np.abs(central / length - 0.42)
    stretch = replace(stretch, peaks=central[[ranks.argmax()]])
    likeness, pooled = stretch.measures
    clear = median(likeness.contrast) >= _LEAST_CONTRAST[len(rows) > 2] and pooled.returns
    require(clear and _PITCH_HZ[0] < pooled.pitch < _PITCH_HZ[1], Refusal.NO_CLEAR_QRS)
    require(allowed, Refusal.MEDIAN_BEAT)

    distances = np.abs(peaks - stretch.peaks)
    offsets = cycle_offsets(np.sort(distances[distances > _NEAREST * fs])[:1], fs)
    rebuilt = join_cycles(record, [stretch], offsets, 1, stretch.noise_rows().tolist())
    # A clean scrap of a rhythm strip looks the same, so this is always said.
    return replace(rebuilt, notices=[Finding(Notice.MEDIAN_BEAT, numbers=size)])
