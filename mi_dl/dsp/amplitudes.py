"""Q, ST and T amplitudes of delineated beats, in mV from the isoelectric level."""

from dataclasses import dataclass

import numpy as np

from mi_dl.dsp.baseline import isoelectric_points
from mi_dl.dsp.beats import BEAT_LENGTH, SAMPLES_BEFORE
from mi_dl.dsp.delineation import Waves, delineate
from mi_dl.errors import UsageError

ST_OFFSET_MS = 80
# A rise of this many mV is an R wave, and nothing after it is a Q wave.
_LEAST_R = 0.05
# ST and T are slow, so they are averaged over one period of 50 Hz mains.
_AROUND = np.arange(-10, 10)


@dataclass(frozen=True)
class BeatMeasurements:
    """A beat's landmarks, and its amplitudes (leads,) in mV. `q` is 0 or negative."""

    waves: Waves
    isoelectric: np.ndarray
    q: np.ndarray
    st: np.ndarray
    t: np.ndarray


def measure_waves(
    signal: np.ndarray, waves: Waves, st_offset_ms: int = ST_OFFSET_MS
) -> BeatMeasurements | None:
    """Measure one beat of (leads, time) at BEAT_FS, or return None if its ST point is cut off.

    Q is the lowest point of the complex before any R wave, so a QS complex counts in full.
    """
    st_point = waves.j_point + st_offset_ms
    if st_point >= signal.shape[1]:
        return None
    level = isoelectric_points(signal, np.array([waves.qrs_onset]))[1]
    qrs = signal[:, waves.qrs_onset : waves.j_point + 1] - level
    before_r = np.maximum.accumulate(qrs - qrs[:, :1].clip(min=0), axis=1) < _LEAST_R
    q = np.where(before_r, qrs, 0).min(axis=1, initial=0)

    def amplitude(points: np.ndarray) -> np.ndarray:
        around = np.clip(points[:, None] + _AROUND, 0, signal.shape[1] - 1)
        return (np.take_along_axis(signal, around, axis=1) - level).mean(axis=1)

    st = amplitude(np.full(len(signal), st_point))
    return BeatMeasurements(waves, level[:, 0], q, st, amplitude(waves.lead_t_peaks))


def measure_beat(beat: np.ndarray) -> BeatMeasurements | None:
    """Delineate and measure one (leads, 651) beat, such as a median; None if that cannot be done.

    Landmarks are milliseconds from the start of the window.
    """
    if beat.ndim != 2 or beat.shape[1] != BEAT_LENGTH:
        raise UsageError(f"A beat must have the shape (leads, {BEAT_LENGTH}), not {beat.shape}.")
    (waves,) = delineate(beat, np.array([SAMPLES_BEFORE]))
    return None if waves is None else measure_waves(beat, waves)
