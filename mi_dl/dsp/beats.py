"""Beats: fixed windows around the R peak."""

from functools import cache
from typing import Any

import numpy as np

from mi_dl.dsp.arrays import possibly
from mi_dl.dsp.filters import Band, Spectrum, rate_ratio

BEAT_FS = 1000.0
SAMPLES_BEFORE = 250
SAMPLES_AFTER = 400
BEAT_LENGTH = SAMPLES_BEFORE + 1 + SAMPLES_AFTER
# The checks and the pretrained models both read their median beat in this band, from one copy.
TYPICAL_BAND = (0.5, 40.0)
_MOST_EXCHANGED_BEATS = 32


def whole_beats(peaks: np.ndarray, length: int) -> np.ndarray:
    """Keep the peaks whose window lies inside a signal of `length` samples at BEAT_FS."""
    return peaks[(peaks >= SAMPLES_BEFORE) & (peaks + SAMPLES_AFTER < length)]


def has_room(peaks: np.ndarray, length: Any, fs: float) -> np.ndarray:
    """Whether each peak's whole beat lies inside a signal of `length` at `fs`."""
    before, after = SAMPLES_BEFORE * fs / BEAT_FS, SAMPLES_AFTER * fs / BEAT_FS
    return (peaks >= before) & (peaks < length - (1 + after))


def at_beat_rate(
    spectrum: Spectrum, peaks: np.ndarray, band: Band
) -> tuple[np.ndarray, np.ndarray]:
    """The signal in `band` at BEAT_FS, and there those of its fractional `peaks` that are whole."""
    (signal,) = spectrum.filtered(BEAT_FS, [band])
    peaks = np.rint(peaks * float(rate_ratio(spectrum.fs, BEAT_FS))).astype(int)
    return signal, whole_beats(peaks, signal.shape[1])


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
    ordered, count = np.sort(values, axis), values.shape[axis]
    higher = ordered.take(count // 2, axis)
    if upper or not possibly(count % 2 == 0):
        return higher
    return 0.5 * (ordered.take((count - 1) // 2, axis) + higher)


@cache
def _exchanges(count: int) -> list[tuple[int, int]]:
    """The pairs of Batcher's merge exchange sort on which the middle of `count` values depends."""
    pairs, top = [], 1 << (count - 1).bit_length() >> 1
    for bit in (top >> shift for shift in range(top.bit_length())):
        span, distance, wanted = top, bit, 0
        while distance:
            pairs += [(i, i + distance) for i in range(count - distance) if i & bit == wanted]
            span, distance, wanted = span >> 1, span - bit, bit
    needed, kept = {(count - 1) // 2, count // 2}, []
    for pair in reversed(pairs):
        if needed.intersection(pair):
            needed.update(pair)
            kept.append(pair)
    return kept[::-1]


def median_beat(beats: np.ndarray) -> np.ndarray:
    """(beats, leads, time) -> (leads, time)."""
    if not 0 < len(beats) <= _MOST_EXCHANGED_BEATS:
        return median(beats, axis=0)
    # Exchanging whole beats is several times quicker than a sort for each of their samples.
    rows, spare = list(beats.copy()), np.empty_like(beats[0])
    for low, high in _exchanges(len(rows)):
        np.minimum(rows[low], rows[high], out=spare)
        np.maximum(rows[low], rows[high], out=rows[high])
        rows[low], spare = spare, rows[low]
    return 0.5 * (rows[(len(rows) - 1) // 2] + rows[len(rows) // 2])
