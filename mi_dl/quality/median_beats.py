"""A file that holds one median beat, as ECG machines compute it."""

from dataclasses import replace

import numpy as np

from mi_dl.dsp.beats import median
from mi_dl.errors import SignalQualityError
from mi_dl.quality import faults
from mi_dl.quality.heartbeat import CHECK_RATE
from mi_dl.quality.stretches import Rebuilt, cycle_offsets, join_cycles, noise_leads, take_stretch
from mi_dl.records.record import Record

# In seconds: the room that the complex needs before and after it, and the nearest other beat.
_BEFORE, _AFTER, _NEAREST = 0.2, 0.35, 0.3
# For up to two leads, and for more, whose median is steadier.
_LEAST_CONTRAST = (6.0, 3.0)
_PITCH_HZ = (5.0, 20.0)


def _refusal(record: Record, cause: str) -> SignalQualityError:
    seconds = record.signal.shape[1] / record.fs
    return SignalQualityError(
        f"too few beats: the recording lasts {seconds:.2g} s at {record.fs:g} Hz, and is no median "
        f"beat, as {cause}. {CHECK_RATE}, or use a longer recording."
    )


def rebuild_median_beat(record: Record) -> Rebuilt:
    fs, length = record.fs, record.signal.shape[1]
    rows = np.flatnonzero(~faults.flat_rows(record.signal))
    if len(rows) == 0:
        raise _refusal(record, "it is flat or its amplitude is too small for the units")
    stretch = take_stretch(record, rows, slice(0, length))
    peaks = stretch.peaks
    central = peaks[(peaks >= _BEFORE * fs) & (peaks < length - _AFTER * fs)]
    if len(central) == 0:
        raise _refusal(record, "no QRS complex lies near its middle")
    # The neighbours of a median beat are blurred, or cut off.
    heights = replace(stretch, peaks=central).measures(fs).local_contrast.sum(axis=0)
    ranks = heights[: len(central)] / heights.max() - np.abs(central / length - 0.42)
    stretch = replace(stretch, peaks=central[[ranks.argmax()]])
    measures = stretch.measures(fs)
    if (
        median(measures.contrast) < _LEAST_CONTRAST[len(rows) > 2]
        or not _PITCH_HZ[0] < measures.pitch < _PITCH_HZ[1]
        or (np.abs(measures.shape[:, -1]) >= 0.8 * np.ptp(measures.shape, axis=1)).all()
    ):
        raise _refusal(record, "no QRS complex stands out from the noise")

    distances = np.abs(peaks - stretch.peaks)
    intervals = np.sort(distances[distances > _NEAREST * fs])[:1]
    rebuilt = join_cycles(record, [stretch], cycle_offsets(intervals, fs), 1)
    # A clean scrap of a rhythm strip looks the same, so this is always said.
    warning = (
        f"Median beat: the recording lasts {length / fs:.2g} s and is taken for one median beat. "
        "If it is a piece of a rhythm strip, use the whole strip instead."
    )
    noise = noise_leads(record, stretch)
    return replace(
        rebuilt,
        record=replace(rebuilt.record, warnings=(*record.warnings, warning)),
        unfit=[faults.without_beats(noise)] * bool(noise) + rebuilt.unfit,
    )
