"""Beats: fixed windows around the R peak."""

import numpy as np

BEAT_FS = 1000.0
SAMPLES_BEFORE = 250
SAMPLES_AFTER = 400
BEAT_LENGTH = SAMPLES_BEFORE + 1 + SAMPLES_AFTER


def whole_beats(peaks: np.ndarray, length: int) -> np.ndarray:
    """Keep the peaks whose window lies inside a signal of `length` samples at BEAT_FS."""
    return peaks[(peaks >= SAMPLES_BEFORE) & (peaks + SAMPLES_AFTER < length)]


def cut_beats(signal: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Cut (leads, time) at BEAT_FS into (beats, leads, 651). Every window must fit."""
    beats = np.empty((len(peaks), len(signal), BEAT_LENGTH), dtype=signal.dtype)
    for beat, peak in zip(beats, peaks.tolist(), strict=True):
        beat[:] = signal[:, peak - SAMPLES_BEFORE : peak + SAMPLES_AFTER + 1]
    return beats


def median(values: np.ndarray, axis: int = -1, upper: bool = False) -> np.ndarray:
    """As np.median, and several times quicker on a short axis.

    Of an even count, `upper` takes the higher of the two middle values instead of their mean.
    """
    ordered = np.sort(values, axis=axis)
    count = values.shape[axis]
    higher = ordered.take(count // 2, axis)
    return higher if upper else 0.5 * (ordered.take((count - 1) // 2, axis) + higher)


def median_beat(beats: np.ndarray) -> np.ndarray:
    """(beats, leads, time) -> (leads, time)."""
    return median(beats, axis=0)
