"""R peaks after Pan and Tompkins 1985, on any number of leads.

Departures from the paper: the filters are zero-phase; the leads vote on one envelope; signal and
noise levels come from the seconds on both sides of a candidate, so there is no learning phase and
an artefact does not deafen the detector; and each complex is aligned with the record's median
complex, so an inverted or notched QRS is marked at the same point in every beat.

record.onnx runs `detector_bands` and `mark_beats` too, so they keep to the rules of `dsp.arrays`.
"""

from typing import Any

import numpy as np

from mi_dl.dsp.arrays import (
    TINY,
    arange,
    at_least,
    blocks,
    bounded,
    contiguous,
    group_maxima,
    moving,
    nearby,
    padded,
    possibly,
    ranked,
)
from mi_dl.dsp.beats import median
from mi_dl.dsp.filters import Spectrum, resampled_rate, settling_seconds
from mi_dl.errors import UsageError

_FS = 200.0
_QRS_BAND_HZ = (8.0, 22.0)
_SHAPE_BAND_HZ = (2.0, 35.0)
# That of the usual high-pass, whose copy then comes from the same transform.
_SETTLING_SECONDS = settling_seconds([(0.5, None)])
_MIN_FS = 50.0
# Durations, in samples at _FS.
_INTEGRATION = 25
_REFRACTORY = 40
_T_WAVE_REACH = 72
_LEVEL_BLOCK = 400
_QRS_HALF_WIDTH = 18
_MAX_SHIFT = 8
_MAX_APEX_DELAY = 1

_LEVEL_REACH = 2
_THRESHOLD = 0.33
_SEARCH_BACK_GAP = 1.66
_MIN_SIMILARITY = 0.8
# The caps keep an artefact in one lead from outvoting the others.
_MAX_CLARITY, _MAX_VOTE = 10.0, 1.5
# The envelope is about 1 at a typical QRS; this floor keeps a long pause empty.
_MIN_THRESHOLD = 0.1
# As shares of the complex close by: a T wave after it, and a P wave before it.
_T_WAVE_SHARE, _P_WAVE_SHARE = 0.6, 0.5
_SEARCH_BACK_SHARE = 0.6
# Each settles one more of a row of ever weaker complexes; the lowest threshold ends such a row.
_T_WAVE_ROUNDS = 4

_COMPLEX = np.arange(-_QRS_HALF_WIDTH, _QRS_HALF_WIDTH + 1)
_SPAN = np.arange(-_QRS_HALF_WIDTH - _MAX_SHIFT, _QRS_HALF_WIDTH + _MAX_SHIFT + 1)
# For each shift, the sample of a complex that lies on each of the span, or else the one after it.
_SHIFTED = np.arange(len(_SPAN)) - np.arange(2 * _MAX_SHIFT + 1)[:, None]
_SHIFTED[(_SHIFTED < 0) | (len(_COMPLEX) <= _SHIFTED)] = len(_COMPLEX)
_NEIGHBOURS = np.arange(3)[:, None]


def _level_blocks(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Blocks of two seconds, each with a QRS at 30 beats a minute or more, and their maxima."""
    parts = blocks(rows, np.minimum(rows.shape[1], _LEVEL_BLOCK))
    last = rows[:, (parts.shape[1] - 1) * _LEVEL_BLOCK :].max(axis=1)
    return parts, np.concatenate([parts[:, :-1].max(axis=2), last[:, None]], axis=1)


def detector_bands(spectrum: Spectrum) -> tuple[np.ndarray, np.ndarray]:
    """Each lead's QRS envelope, (leads, time), and the band that holds its shape, (time, leads)."""
    band, shape = spectrum.filtered(_FS, [_QRS_BAND_HZ, _SHAPE_BAND_HZ], _SETTLING_SECONDS)
    side = _INTEGRATION // 2 + 1
    energy = padded(np.square(band[:, 2:] - band[:, :-2]), side, side)
    return np.sqrt(moving(np.add, energy, _INTEGRATION)), contiguous(shape.T)


def _vote(envelopes: np.ndarray, voters: np.ndarray) -> np.ndarray:
    """One envelope, in which clean leads weigh more."""
    height = median(_level_blocks(envelopes)[1]) * voters
    clarity = height / (median(envelopes[:, ::8]) + 1e-3 * height + TINY)
    weight = np.square(np.minimum(clarity, _MAX_CLARITY)) * (height > 1e-4 * height.max())
    votes = np.minimum(envelopes, _MAX_VOTE * height[:, None])
    return (weight / (weight.sum() * height + TINY)) @ votes


def _candidates(envelope: np.ndarray) -> np.ndarray:
    """Local maxima that nothing within the refractory period exceeds. There is always one."""
    highest = moving(np.maximum, padded(envelope, _REFRACTORY, _REFRACTORY, -1), _REFRACTORY)
    before, after = highest[: -_REFRACTORY - 1], highest[_REFRACTORY + 1 :]
    return np.flatnonzero((envelope > before) & (envelope >= after))


def _thresholds(envelope: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    parts, maxima = _level_blocks(envelope[None])
    lows = ranked(parts[:, :, ::4], parts.shape[2] // 16, axis=2)
    levels = median(nearby(np.concatenate([maxima, lows]).T, _LEVEL_REACH), axis=0)
    threshold = np.maximum(levels @ [_THRESHOLD, 1 - _THRESHOLD], _MIN_THRESHOLD)
    return threshold.take(candidates // _LEVEL_BLOCK, axis=0, mode="clip")


def _previous(values: np.ndarray, first: float = 0) -> np.ndarray:
    return padded(values, 1, 0, first)[:-1]


def _without_other_waves(times: np.ndarray, heights: np.ndarray, high: np.ndarray) -> np.ndarray:
    """`high` less the T and P waves. Candidates lie so far apart that only neighbours are close."""
    times, heights = times[high], heights[high]
    close = times - _previous(times, -_T_WAVE_REACH) < _T_WAVE_REACH
    if not possibly(close):
        return high
    before = _previous(heights)
    t_wave = weak = close & (heights < _T_WAVE_SHARE * before)
    for _ in range(_T_WAVE_ROUNDS):
        t_wave = weak & ~_previous(t_wave)
    p_wave = padded(close & (before < _P_WAVE_SHARE * heights), 0, 1)[1:]
    return high & ~(t_wave | p_wave).take(high.cumsum() - 1, axis=0, mode="clip")


def _select_complexes(envelope: np.ndarray) -> np.ndarray:
    """Never none, even of an envelope of zeros."""
    candidates = _candidates(envelope)
    heights, thresholds = envelope[candidates], _thresholds(envelope, candidates)
    high = (heights > thresholds) | (heights == heights.max())
    accepted = _without_other_waves(candidates, heights, high)

    times = candidates[accepted]
    intervals = at_least(times[1:] - times[:-1], 1)
    longest = _SEARCH_BACK_GAP * median(intervals)
    if not possibly(intervals > longest):
        return times
    gap = accepted.cumsum()
    left, right = (times.take(end, axis=0, mode="clip") for end in (gap - 1, gap))
    missed = (
        (right - left > longest)
        & (heights > _SEARCH_BACK_SHARE * thresholds)
        & (np.minimum(candidates - left, right - candidates) >= _T_WAVE_REACH)
    )
    return candidates[accepted | (missed & (heights == group_maxima(heights * missed, gap)))]


def _interpolated_argmax(rows: np.ndarray) -> np.ndarray:
    """The vertex of the parabola through each row's maximum and its two neighbours."""
    first = rows[:, 1:-1].argmax(axis=1)
    three = rows.reshape(-1)[arange(rows.shape[0]) * rows.shape[1] + first + _NEIGHBOURS]
    rise, fall = three[1] - three[0], three[1] - three[2]
    return first + 1 + bounded(0.5 * (rise - fall) / np.maximum(rise + fall, TINY), -1, 1)


def _fiducials(complexes: np.ndarray) -> np.ndarray:
    """The largest deflection of each (width, leads) complex, but never far past its middle.

    A paced or blocked complex peaks near its end, far from where a reader marks it.
    """
    apex = _interpolated_argmax(np.vecdot(complexes, complexes)) - _QRS_HALF_WIDTH
    steps = complexes[:, 1:] - complexes[:, :-1]
    slope = np.sqrt(np.vecdot(steps, steps))
    middle = slope @ (_COMPLEX[1:] - 0.5) / np.maximum(slope.sum(axis=1), TINY)
    return np.minimum(apex, middle + _MAX_APEX_DELAY)


def _align(shape: np.ndarray, complexes: np.ndarray) -> np.ndarray:
    """Lay the median complex over each beat, and mark the same point of it in all of them."""

    def cut(centres: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        return shape.take(centres[:, None] + offsets, axis=0, mode="clip")

    count = complexes.shape[0]
    spans = cut(complexes, _SPAN).reshape(count, -1)
    aligned = unshifted = cut(complexes, _COMPLEX)
    for _ in range(2):
        template = median(aligned, axis=0)
        shifted = np.concatenate([template, 0 * template[:1]]).take(_SHIFTED, axis=0)
        shifts = _interpolated_argmax(spans @ shifted.reshape(len(_SHIFTED), -1).T) - _MAX_SHIFT
        aligned = cut(complexes + np.rint(shifts).astype(int), _COMPLEX)
    marks = shifts + _fiducials(template[None])

    # An ectopic or paced beat among others has no counterpart in the template.
    beats, usual = aligned.reshape(count, -1), template.reshape(-1)
    sizes = np.sqrt(np.vecdot(beats, beats)) * np.sqrt(np.vecdot(usual, usual))
    if possibly(unlike := beats @ usual < _MIN_SIMILARITY * sizes):
        marks = np.where(unlike, _fiducials(unshifted), marks)
    return complexes + marks


def mark_beats(
    bands: tuple[np.ndarray, np.ndarray], voters: np.ndarray, fs: float, length: Any
) -> np.ndarray:
    """The R peaks that the `voters` see, in fractional samples of a signal of `length` at `fs`."""
    envelopes, shape = bands
    envelope = _vote(envelopes, voters)
    if possibly(~voters):
        shape = shape * voters
    marks = _align(shape, _select_complexes(envelope)) * (fs / resampled_rate(fs, _FS))
    return marks[(marks >= 0) & (marks <= length - 1) & (envelope.max() > 0)]


def locate_r_peaks(signal: np.ndarray, fs: float) -> np.ndarray:
    """As `detect_r_peaks`, but in fractions of a sample, which a 100 Hz record needs."""
    signal = np.asarray(signal, dtype=np.float32)
    if signal.ndim not in (1, 2) or (signal.ndim == 2 and len(signal) > signal.shape[1] > 0):
        raise UsageError(f"signal must be (time,) or (leads, time), not {signal.shape}.")
    if not _MIN_FS <= fs < np.inf:
        raise UsageError(f"fs must be at least {_MIN_FS:g} Hz to find R peaks, not {fs}.")
    if not np.isfinite(signal).all():
        raise UsageError("signal holds NaN or infinity. Bridge or cut out the gaps first.")
    leads = np.atleast_2d(signal)
    if leads.shape[1] < 0.25 * fs:
        return np.empty(0)
    bands = detector_bands(Spectrum(leads, fs))
    return mark_beats(bands, np.ones(len(leads), bool), fs, leads.shape[1])


def detect_r_peaks(signal: np.ndarray, fs: float) -> np.ndarray:
    """Find the R peak of each heartbeat, by the method of Pan and Tompkins on all leads at once.

    Each beat is marked at the largest deflection of its QRS complex over all leads, whether that
    deflection is upward or downward. The signal needs no filtering beforehand.

    Args:
        signal: The ECG in mV, of shape (time,) or (leads, time).
        fs: The sampling rate in Hz, which must be at least 50.

    Returns:
        The sample index of each R peak, as an array of integers in rising order. It is empty if no
            beat is found.

    Raises:
        MiDlError: The signal has another shape or holds NaN or infinity, or `fs` is too low.

    Examples:
        >>> import mi_dl
        >>> record = mi_dl.read_record("demo/new-patients/inferior.hea")
        >>> peaks = mi_dl.dsp.detect_r_peaks(record.signal, record.fs)
        >>> (peaks[:3] / record.fs).round(1)  # in seconds
        array([0.5, 1.5, 2.4])
    """
    return np.rint(locate_r_peaks(signal, fs)).astype(np.int64)
