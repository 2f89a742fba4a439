"""The level of the J point against the QRS onset, and a median beat that is fit for reading it.

No high-pass filter is used, since one moves the ST segment, the more so at a slow heart rate. The
baseline is taken out beat by beat instead.
"""

import math
from functools import lru_cache

import numpy as np

from mi_dl.dsp.beats import BEAT_FS, BEAT_LENGTH, SAMPLES_AFTER, SAMPLES_BEFORE, median_beat
from mi_dl.dsp.delineation import qrs_bounds
from mi_dl.dsp.filters import Spectrum

# Of a longer record, this many beats are taken at even steps.
_MOST_BEATS = 32
# Beats are compared, and their baseline is read, within this many seconds of the R peak.
_QRS_REACH = 0.1
_LEAST_CORRELATION = 0.8
_LOWPASS_HZ = 150.0
# A beat of up to so many samples is resampled by a matrix. A larger one would slow a cold start.
_MOST_MATRIX_ROWS = 200
# Half the length of the kernel that shifts a beat by a fraction of a sample.
_LOBES = 4
_TAPS = np.arange(1 - _LOBES, _LOBES + 1)
_SIGNS = 1 - 2 * (_TAPS % 2)
# One period of 50 Hz mains in ms, so that hum averages out.
_WINDOW = 20
# From this shift in mV the J point is sought again, by slopes over twice this many ms. The earlier
# point holds if it has this share of the shift.
_MARKED_SHIFT, _SLOPE_REACH, _LEAST_SHARE = 0.25, 8, 0.4


def aligned_beats(signal: np.ndarray, peaks: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """(beats, leads, offsets) around fractional peaks, by Lanczos interpolation."""
    whole = np.floor(peaks).astype(np.int64)
    # The kernel less a factor that its taps share, which is 0 over 0 right at a sample.
    distances = _TAPS - np.maximum(peaks - whole, 1e-9)[:, None]
    kernels = _SIGNS * np.sin(distances * (np.pi / _LOBES)) / (distances * distances)
    kernels = (kernels / kernels.sum(axis=1, keepdims=True)).astype(np.float32)
    span = np.arange(offsets[0] + 1 - _LOBES, offsets[-1] + _LOBES + 1)
    cut = signal.take(whole[:, None] + span, axis=1, mode="clip").transpose(1, 2, 0).copy()
    shape = len(peaks), len(_TAPS), len(offsets) * len(signal)
    beats = np.einsum("bk,bkn->bn", kernels, np.ndarray(shape, cut.dtype, cut, 0, cut.strides))
    return beats.reshape(len(peaks), len(offsets), -1).transpose(0, 2, 1).copy()


def without_baseline(
    beats: np.ndarray, peaks: np.ndarray, offsets: np.ndarray, reach: float
) -> np.ndarray:
    """Like beats have the same mean within `reach` of the peak, so what differs is the baseline."""
    near = np.abs(offsets) <= reach
    levels = beats @ (near / np.float32(np.count_nonzero(near)))
    if len(beats) == 1:
        return beats - levels[..., None]
    # The slope of the parabola through each level and its neighbours.
    steps, each = (peaks[1:] - peaks[:-1]).astype(np.float32)[:, None], np.arange(len(beats))
    slopes = (levels[1:] - levels[:-1]) / steps
    (early, late), (first, second) = (
        values.take([each - 1, each], axis=0, mode="clip") for values in (slopes, steps)
    )
    drift = (early * second + late * first) / (first + second)
    return beats - (levels[..., None] + drift[..., None] * offsets.astype(np.float32))


def usual_beats(complexes: np.ndarray, waits: np.ndarray) -> np.ndarray:
    """Which of (beats, leads, time) have the usual shape.

    Each votes with the time since the beat before it, so that in bigeminy the premature ones lose.
    """
    slopes = (complexes[..., 1:] - complexes[..., :-1]).reshape(len(complexes), -1)
    products = slopes @ slopes.T
    sizes = np.sqrt(products.diagonal())
    alike = products >= _LEAST_CORRELATION * sizes * sizes[:, None]
    return alike[(alike @ waits).argmax()]


def _resampled(beat: np.ndarray, fs: float, before: int) -> np.ndarray:
    """(leads, time) with R at sample `before` -> (leads, 651)."""
    (fine,) = Spectrum(beat, fs).filtered(BEAT_FS, [(None, _LOWPASS_HZ)])
    start = round(before * BEAT_FS / fs) - SAMPLES_BEFORE
    return fine[:, start : start + BEAT_LENGTH]


@lru_cache(maxsize=4)
def _resampling_matrix(length: int, fs: float, before: int) -> np.ndarray:
    return _resampled(np.eye(length, dtype=np.float32), fs, before).copy()


def st_beat(signal: np.ndarray, fs: float, peaks: np.ndarray) -> np.ndarray | None:
    """The (leads, 651) median of the usual beats at BEAT_FS, or None if no beat is whole.

    `signal` is (leads, time) without gaps, and `peaks` are in fractional samples at `fs`.
    """
    before = math.ceil(SAMPLES_BEFORE * fs / BEAT_FS)
    after = math.ceil(SAMPLES_AFTER * fs / BEAT_FS)
    whole = np.flatnonzero((peaks >= before) & (peaks + after < signal.shape[1]))
    if len(whole) == 0:
        return None
    waits = peaks - np.concatenate([peaks[:1], peaks[:-1]])
    waits = np.minimum(waits, 1.5 * (peaks[-1] - peaks[0]) / len(peaks)) + 1
    # An odd step cannot fall on the ectopic beats of a bigeminy alone.
    chosen = whole[:: -(-len(whole) // _MOST_BEATS) | 1]
    offsets = np.arange(-before, after + 1)
    beats = aligned_beats(signal, peaks[chosen], offsets)

    reach = round(_QRS_REACH * fs)
    qrs = slice(before - reach, before + reach + 1)
    usual = usual_beats(beats[..., qrs][..., :: max(1, int(fs // 100))], waits[chosen])
    beats = without_baseline(beats[usual], peaks[chosen[usual]], offsets, reach)
    beat = median_beat(beats)
    if len(offsets) > _MOST_MATRIX_ROWS:
        return _resampled(beat, fs, before)
    # Less the first sample, so that a constant stays exactly one.
    return (beat - beat[:, :1]) @ _resampling_matrix(len(offsets), fs, before) + beat[:, :1]


def st_bounds(beat: np.ndarray) -> tuple[int, int] | None:
    """The QRS onset and the J point of a (leads, 651) beat in mV, one of each for all leads."""
    bounds = qrs_bounds(beat, SAMPLES_BEFORE)
    if bounds is None:
        return None
    onset, j_point = bounds
    shift = beat[:, j_point] - beat[:, onset]
    if np.abs(shift).max() < _MARKED_SHIFT:
        return bounds
    # A steep ST segment passes for more of the complex. But it is straight where the complex
    # bends, so the complex of the beat's slope ends at the true J point.
    slope = beat[:, 2 * _SLOPE_REACH :] - beat[:, : -2 * _SLOPE_REACH]
    bends = qrs_bounds(slope, SAMPLES_BEFORE - _SLOPE_REACH)
    knee = j_point if bends is None else min(j_point, bends[1] + _SLOPE_REACH)
    # The slurred end of a blocked complex is straight too, but does not carry on a shift.
    share = (beat[:, knee] - beat[:, onset]) @ shift / (shift @ shift)
    return (onset, knee) if _LEAST_SHARE < share < 1 else bounds


def j_point_levels(beat: np.ndarray) -> np.ndarray | None:
    """(leads,) in mV of a (leads, 651) beat, or None if its QRS complex has no clear ends.

    A single sample would carry noise, hum and the ringing of a 100 Hz record. So the first 40 ms
    of the ST segment are prolonged back to the J point, against the 20 ms before the onset.
    """
    bounds = st_bounds(beat)
    if bounds is None:
        return None
    onset, j_point = bounds
    reference, early, late = (
        beat[:, start : start + _WINDOW].sum(axis=1)
        for start in (onset - _WINDOW, j_point, j_point + _WINDOW)
    )
    return (early - (late - early) / 2 - reference) / _WINDOW
