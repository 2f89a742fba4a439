"""Marks the same point of the same kind of beat in all columns of digitised paper."""

from dataclasses import replace

import numpy as np

from mi_dl.dsp.beats import median
from mi_dl.dsp.filters import filter_and_resample
from mi_dl.dsp.st_levels import aligned_beats, usual_beats
from mi_dl.quality.paper.stretches import QRS_SECONDS, Stretch

# A rhythm strip shows a column's beats if it marks them this near, and this steadily, in seconds.
_STRIP_REACH, _STRIP_JITTER = 0.08, 0.008
# Complexes are compared at this rate and below this frequency, over so many samples on either side.
_FS, _LOWPASS_HZ, _REACH = 500.0, 35.0, 62
_LAGS = np.arange(-20, 21)
# What the largest of these lags costs, as a share of the best fit.
_LAG_COST = 0.2


def _with_usual_beats(stretch: Stretch, interval: float, fs: float) -> Stretch:
    """Of two or three beats, an ectopic one would spoil the median."""
    reach = round(QRS_SECONDS * fs)
    peaks, length = stretch.peaks, stretch.signal.shape[1]
    inside = (peaks >= reach) & (peaks < length - reach)
    if not inside.any():
        return stretch
    waits = np.minimum(np.diff(peaks, prepend=peaks[0] - 0.95 * interval), 1.5 * interval)
    # A beat that the column's edge cuts short has less of a say.
    waits *= np.where((peaks > 2.5 * reach) & (peaks < length - 4 * reach), 1, 0.4)
    complexes = aligned_beats(stretch.signal, peaks[inside], np.arange(-reach, reach + 1))
    usual = usual_beats(complexes[..., :: max(1, int(fs // 100))], waits[inside])
    return replace(stretch, peaks=peaks[inside][usual])


def _lags_behind(strip: Stretch, stretch: Stretch) -> np.ndarray:
    """For each peak of `stretch`, how many samples later the nearest one of `strip` lies."""
    own, others = stretch.start + stretch.peaks, strip.start + strip.peaks
    return others[np.abs(others - own[:, None]).argmin(axis=1)] - own


def _slopes(stretch: Stretch, fs: float) -> np.ndarray:
    """Of the median complex at _FS, with room to be shifted by twice its reach."""
    side = int(np.ceil(3 * _REACH * fs / _FS))
    beat = median(aligned_beats(stretch.signal, stretch.peaks, np.arange(-side, side + 1)), axis=0)
    slopes = np.gradient(filter_and_resample(beat, fs, _FS, lowpass_hz=_LOWPASS_HZ), axis=1)
    return slopes[:, round(side * _FS / fs) - 3 * _REACH :].astype(float)


def _window(slopes: np.ndarray, shift: int) -> np.ndarray:
    return slopes[:, 2 * _REACH + shift : 4 * _REACH + shift + 1]


def _middle(slopes: np.ndarray) -> int:
    """Whatever their shape, all leads are steep at about the same time."""
    steepness = np.linalg.norm(_window(slopes, 0), axis=0)
    weights = (steepness / (steepness.max() + 1e-20)).clip(0.1, 0.35) - 0.1
    return round(weights @ np.arange(-_REACH, _REACH + 1) / (weights.sum() + 1e-20))


def _whitened(window: np.ndarray) -> np.ndarray:
    energies, directions = np.linalg.eigh(window @ window.T)
    return (directions / np.sqrt(energies + 0.03 * energies.max() + 1e-20)).T @ window


def _shifts_by_shape(stretches: list[Stretch], fs: float) -> np.ndarray:
    """In samples. All leads see one heart, so columns explain each other best when aligned.

    The column that those placed so far explain best is placed next.
    """
    slopes = [_slopes(stretch, fs) for stretch in stretches]
    shifts = np.array([_middle(one) for one in slopes])
    choices = [
        np.stack([_whitened(_window(one, shift + lag)) for lag in _LAGS])
        for one, shift in zip(slopes, shifts, strict=True)
    ]
    waiting = sorted(range(len(stretches)), key=lambda index: -len(stretches[index].rows))
    placed = [waiting.pop(0)]
    while waiting:
        known = _whitened(np.vstack([_window(slopes[index], shifts[index]) for index in placed]))
        fits = np.array([np.square(choices[index] @ known.T).sum(axis=(1, 2)) for index in waiting])
        best = int(fits.max(axis=1).argmax())
        scores = fits[best] - fits[best].max() * _LAG_COST * (_LAGS / _LAGS[-1]) ** 2
        placed.append(waiting.pop(best))
        shifts[placed[-1]] += _LAGS[scores.argmax()]
    return shifts * fs / _FS


def align_columns(
    stretches: list[Stretch], strip: Stretch | None, interval: float, fs: float
) -> list[Stretch]:
    """With only their usual beats. A rhythm `strip`, which is one of them, settles both questions.

    `interval` is the usual one between beats, in samples.
    """
    lags: dict[int, float] = {}
    stretches = list(stretches)
    usual = strip and _with_usual_beats(strip, interval, fs)
    for index, stretch in enumerate(stretches):
        if usual and (seen := np.abs(_lags_behind(usual, stretch)) < _STRIP_REACH * fs).any():
            shared = _with_usual_beats(replace(stretch, peaks=stretch.peaks[seen]), interval, fs)
            behind = _lags_behind(usual, shared)
            if 2 * seen.sum() >= len(seen) and np.ptp(behind) < 2 * _STRIP_JITTER * fs:
                stretches[index] = shared
                lags[index] = float(median(behind))
                continue
        stretches[index] = _with_usual_beats(stretch, interval, fs)

    shifts = _shifts_by_shape(stretches, fs)
    if lags:
        behind = np.array(list(lags.values()))
        shifts[list(lags)] = behind + median(shifts[list(lags)] - behind)
    pairs = zip(stretches, shifts, strict=True)
    return [replace(stretch, peaks=stretch.peaks + shift) for stretch, shift in pairs]
