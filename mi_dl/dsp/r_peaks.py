"""R peaks after Pan and Tompkins 1985, on any number of leads.

Departures from the paper: the filters are zero-phase; the leads vote on one envelope; signal and
noise levels come from the seconds on both sides of a candidate, so there is no learning phase and
an artefact does not deafen the detector; and each complex is aligned with the record's median
complex, so an inverted or notched QRS is marked at the same point in every beat.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mi_dl.dsp.beats import median
from mi_dl.dsp.filters import filter_bands, resampled_rate
from mi_dl.errors import UsageError

FS = 200.0
QRS_BAND_HZ = (8.0, 22.0)
SHAPE_BAND_HZ = (2.0, 35.0)
_MIN_FS = 50.0
# Durations, in samples at FS.
INTEGRATION = 25
REFRACTORY = 40
T_WAVE_REACH = 72
LEVEL_BLOCK = 400
QRS_HALF_WIDTH = 18
MAX_SHIFT = 8
MAX_APEX_DELAY = 1

LEVEL_BLOCKS = 5
THRESHOLD = 0.33
SEARCH_BACK_GAP = 1.66
MIN_SIMILARITY = 0.8
# The caps keep an artefact in one lead from outvoting the others.
MAX_CLARITY, MAX_VOTE = 10.0, 1.5
# The envelope is about 1 at a typical QRS; this floor keeps a long pause empty.
MIN_THRESHOLD = 0.1
# As shares of the complex close by: a T wave after it, and a P wave before it.
T_WAVE_SHARE, P_WAVE_SHARE = 0.6, 0.5
SEARCH_BACK_SHARE = 0.6


def _block_maxima(envelope: np.ndarray) -> np.ndarray:
    """The maximum of every two seconds, each of which holds a QRS at 30 beats a minute or more."""
    starts = np.arange(max(1, envelope.shape[-1] // LEVEL_BLOCK)) * LEVEL_BLOCK
    return np.maximum.reduceat(envelope, starts, axis=-1)


def _qrs_envelope(band: np.ndarray) -> np.ndarray:
    """Differentiate, square and integrate each lead, then average: clean leads weigh more."""
    half = INTEGRATION // 2
    energy = np.zeros((len(band), band.shape[1] + INTEGRATION))
    energy[:, half + 2 : -half - 1] = np.square(band[:, 2:] - band[:, :-2])
    np.cumsum(energy, axis=1, out=energy)
    envelopes = np.sqrt(np.abs(energy[:, INTEGRATION:] - energy[:, :-INTEGRATION]))

    height = median(_block_maxima(envelopes), axis=1)
    floor = median(envelopes[:, ::8], axis=1)
    alive = height > 1e-4 * height.max()
    if not alive.any():
        return np.zeros(band.shape[1])
    height, floor = height[alive], floor[alive]
    weight = np.minimum(height / (floor + 1e-3 * height), MAX_CLARITY) ** 2
    votes = np.minimum(envelopes[alive] / height[:, None], MAX_VOTE)
    return (weight / weight.sum()) @ votes


def _candidates(envelope: np.ndarray) -> np.ndarray:
    """Local maxima that nothing within the refractory period exceeds."""
    padded = np.concatenate([np.zeros(REFRACTORY), envelope, np.zeros(REFRACTORY)])
    before, after = padded[REFRACTORY - 1 :], padded[REFRACTORY + 1 :]
    tops = np.flatnonzero(
        (envelope > before[: len(envelope)]) & (envelope >= after[: len(envelope)])
    )
    around = sliding_window_view(padded, 2 * REFRACTORY + 1)[tops]
    return tops[around.argmax(axis=1) == REFRACTORY]


def _thresholds(envelope: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    maxima = _block_maxima(envelope)
    span = min(LEVEL_BLOCKS, len(maxima))
    blocks = envelope[: len(maxima) * LEVEL_BLOCK].reshape(len(maxima), -1)
    lows = np.sort(blocks[:, ::4], axis=1)[:, blocks.shape[1] // 16]
    signal_level = median(sliding_window_view(maxima, span), axis=1)
    noise_level = median(sliding_window_view(lows, span), axis=1)
    threshold = noise_level + THRESHOLD * (signal_level - noise_level)
    nearest = np.clip(candidates // LEVEL_BLOCK - span // 2, 0, len(threshold) - 1)
    return np.maximum(threshold[nearest], MIN_THRESHOLD)


def _select_complexes(envelope: np.ndarray) -> np.ndarray:
    candidates = _candidates(envelope)
    heights, thresholds = envelope[candidates], _thresholds(envelope, candidates)

    accepted: list[int] = []
    for index in np.flatnonzero(heights > thresholds).tolist():
        if accepted and candidates[index] - candidates[accepted[-1]] < T_WAVE_REACH:
            if heights[index] < T_WAVE_SHARE * heights[accepted[-1]]:
                continue
            if heights[accepted[-1]] < P_WAVE_SHARE * heights[index]:
                accepted.pop()
        accepted.append(index)
    if len(accepted) < 3:
        return candidates[accepted]

    intervals = np.diff(candidates[accepted])
    recovered = []
    for gap in np.flatnonzero(intervals > SEARCH_BACK_GAP * median(intervals, axis=0)):
        left, right = accepted[gap], accepted[gap + 1]
        missed = [
            index
            for index in range(left + 1, right)
            if heights[index] > SEARCH_BACK_SHARE * thresholds[index]
            and candidates[index] - candidates[left] >= T_WAVE_REACH
            and candidates[right] - candidates[index] >= T_WAVE_REACH
        ]
        if missed:
            recovered.append(max(missed, key=lambda index: heights[index]))
    return candidates[sorted(accepted + recovered)]


def _interpolated_argmax(rows: np.ndarray) -> np.ndarray:
    """The vertex of the parabola through each row's maximum and its two neighbours."""
    top = rows[:, 1:-1].argmax(axis=1) + 1
    left, middle, right = (rows[np.arange(len(rows)), top + step] for step in (-1, 0, 1))
    curvature = np.minimum(left - 2 * middle + right, -1e-20)
    return top + np.clip(0.5 * (left - right) / curvature, -1, 1)


def _fiducials(complexes: np.ndarray) -> np.ndarray:
    """The largest deflection of each (leads, width) complex, but never far past its middle.

    A paced or blocked complex peaks near its end, far from where a reader marks it.
    """
    apex = _interpolated_argmax(np.square(complexes).sum(axis=1))
    slope = np.sqrt(np.square(np.diff(complexes)).sum(axis=1))
    middle = slope @ (np.arange(slope.shape[1]) + 0.5) / np.maximum(slope.sum(axis=1), 1e-20)
    return np.minimum(apex, middle + MAX_APEX_DELAY)


def _align(shape: np.ndarray, complexes: np.ndarray) -> np.ndarray:
    """Lay the median complex over each beat, and mark the same point of it in all of them."""
    reach = QRS_HALF_WIDTH + MAX_SHIFT
    width = 2 * QRS_HALF_WIDTH + 1
    spans = np.clip(complexes[:, None] + np.arange(-reach, reach + 1), 0, shape.shape[1] - 1)
    shifted = sliding_window_view(shape.T[spans], width, axis=1)  # (beats, shifts, leads, width)
    beats = np.arange(len(complexes))

    shifts = np.full(len(complexes), float(MAX_SHIFT))
    for _ in range(2):
        template = median(shifted[beats, np.rint(shifts).astype(int)], axis=0)
        shifts = _interpolated_argmax(np.einsum("bslw,lw->bs", shifted, template))
    marks = shifts + _fiducials(template[None])

    # An ectopic or paced beat among others has no counterpart in the template.
    aligned = shifted[beats, np.rint(shifts).astype(int)]
    energies = np.einsum("blw,blw->b", aligned, aligned) * np.square(template).sum()
    unlike = np.einsum("blw,lw->b", aligned, template) < MIN_SIMILARITY * np.sqrt(energies)
    if unlike.any():
        marks[unlike] = MAX_SHIFT + _fiducials(shifted[unlike, MAX_SHIFT])
    return complexes + marks - reach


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

    leads = leads - leads[:, :1]  # a constant lead is then exactly zero, free of rounding noise
    band, shape = filter_bands(leads, fs, FS, [QRS_BAND_HZ, SHAPE_BAND_HZ])
    complexes = _select_complexes(_qrs_envelope(band))
    if len(complexes) == 0:
        return np.empty(0)
    marks = _align(shape, complexes)
    marks *= fs / resampled_rate(fs, FS)
    return marks[(marks >= 0) & (marks <= leads.shape[1] - 1)]


def detect_r_peaks(signal: np.ndarray, fs: float) -> np.ndarray:
    """Return the sample index of each R peak of a (time,) or (leads, time) signal at `fs` Hz.

    The mark is the largest deflection of the QRS complex over all leads, whatever its sign.
    """
    return np.rint(locate_r_peaks(signal, fs)).astype(np.int64)
