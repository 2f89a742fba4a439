"""Measures of how much each lead looks like an ECG at the detected beats."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mi_dl.dsp.beats import median

_FS = 100.0
HALF_WINDOW_SECONDS = 0.1
HALF_QRS_SECONDS = 0.05
_MAX_BEATS = 200
_TINY = 1e-20


@dataclass(frozen=True, eq=False)
class EcgLikeness:
    """What the leads show at and between the beats.

    Attributes:
        contrast: (leads,) how much steeper a lead is at the beats than in between; 1 for noise.
        background: (leads,) how steep a lead is between the beats.
        local_contrast: (leads, peaks) the same for each beat against the second around it.
        likeness: (leads,) the correlation of a beat with the best of the three after it.
        overall_likeness: the same over all leads at once.
        products: (leads, leads) sums of products of the leads' slopes within the complexes.
        shape: (leads, window) the mean complex, from its start.
        pitch: the typical frequency of a complex's slopes in Hz, which a wrong rate shifts.
        richness: (leads,) the share of the mean complex that no single tone explains; 0 for hum.
        echo: (leads,) how strongly that complex recurs between the peaks; 1 if beats were missed.
        unevenness: the spread of the beats' heights between the quartiles, over their median.
        count: how many beats were compared.
    """

    contrast: np.ndarray
    background: np.ndarray
    local_contrast: np.ndarray
    likeness: np.ndarray
    overall_likeness: float
    products: np.ndarray
    shape: np.ndarray
    pitch: float
    richness: np.ndarray
    echo: np.ndarray
    unevenness: float
    count: int


def _around(centres: np.ndarray, reach: int, length: int) -> np.ndarray:
    return np.clip(centres[:, None] + np.arange(-reach, reach + 1), 0, length - 1)


def slow_factor(fs: float) -> int:
    return max(round(fs / _FS), 1)


def slow_copy(signal: np.ndarray, fs: float) -> tuple[np.ndarray, int]:
    """`signal` at about 100 Hz, and how many samples went into each."""
    factor = slow_factor(fs)
    if factor > 1:
        blocks = signal[:, : signal.shape[1] // factor * factor].reshape(len(signal), -1, factor)
        signal = blocks @ np.full(factor, 1 / factor, np.float32)
    return signal, factor


def smooth_and_slope(slow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slope holds about 8 to 30 Hz: no baseline wander, and little mains hum.

    Each step drops a sample at both ends.
    """
    smooth = slow[:, :-2] + 2 * slow[:, 1:-1] + slow[:, 2:]
    return smooth, smooth[:, 2:] - smooth[:, :-2]


def _richness(waves: np.ndarray) -> np.ndarray:
    """In a pure tone, two samples at a fixed distance add up to a multiple of the middle one."""
    middle, sides = waves[:, 3:-3].astype(float), waves[:, :-6].astype(float) + waves[:, 6:]
    energy = np.square(middle).sum(axis=1) + _TINY
    return (np.square(sides).sum(axis=1) - (middle * sides).sum(axis=1) ** 2 / energy) / energy


def _echo(slope: np.ndarray, peaks: np.ndarray, mean_beat: np.ndarray) -> np.ndarray:
    half = mean_beat.shape[1] // 2
    reach = int(min(median(np.diff(peaks)) * 0.55, 6 * half))
    if reach <= half // 2:
        return np.zeros(len(slope))
    after = slope.take(peaks[:, None] - 2 + np.arange(-half, reach + half + 1), axis=1, mode="clip")
    windows = sliding_window_view(after.mean(axis=1), mean_beat.shape[1], axis=1)[:, half // 2 :]
    matches = np.einsum("lkw,lw->lk", windows, mean_beat).max(axis=1)
    return matches / (np.square(mean_beat).sum(axis=1) + _TINY)


def measure_likeness(signal: np.ndarray, fs: float, peaks: np.ndarray) -> EcgLikeness:
    """Measure (leads, time) without NaN at two or more `peaks`."""
    slow, factor = slow_copy(signal, fs)
    fs, peaks = fs / factor, np.rint(peaks).astype(int) // factor
    smooth, slope = smooth_and_slope(slow)

    half, core = round(HALF_WINDOW_SECONDS * fs), round(HALF_QRS_SECONDS * fs)
    at_beats = np.abs(slope[:, _around(peaks - 2, core, slope.shape[1])]).max(axis=2)
    width = 2 * core + 1
    chunks = slope[:, : slope.shape[1] // width * width].reshape(len(slope), -1, width)
    heights = np.abs(chunks).max(axis=2)
    between = np.sort(heights)[:, heights.shape[1] // 3]
    nearby = np.sort(heights[:, _around(peaks // width, 4, heights.shape[1])])[:, :, 2]
    typical = median(at_beats, upper=True)

    if len(peaks) > _MAX_BEATS:  # runs of neighbours from all over the record
        starts = np.linspace(0, len(peaks) - 8, _MAX_BEATS // 8).astype(int)
        peaks = peaks[(starts[:, None] + np.arange(8)).ravel()]
    spans = _around(peaks - 2, half, slope.shape[1])
    beats = slope[:, spans]  # (leads, beats, window)
    norms = np.sqrt(np.einsum("lbw,lbw->lb", beats, beats)) + _TINY
    units = beats / norms[:, :, None]
    # Bigeminy and trigeminy repeat a shape only after two or three beats.
    later = (np.arange(len(peaks)) + np.arange(1, min(4, len(peaks)))[:, None]) % len(peaks)
    correlations = np.einsum("lbw,lkbw->lkb", units, units[:, later])

    flat = beats.reshape(len(beats), -1).astype(float)
    change = np.square(np.diff(beats)).sum(axis=(0, 2)) / np.square(norms).sum(axis=0).clip(_TINY)
    pitch = np.arcsin(min(np.sqrt(median(change, upper=True)) / 2, 1)) * fs / np.pi
    mean_beat = beats.mean(axis=1)
    low, middle, high = np.sort(norms.sum(axis=0))[np.array([1, 2, 3]) * len(peaks) // 4]
    shape = smooth[:, spans + 1].mean(axis=1) / 4
    return EcgLikeness(
        contrast=typical / (between + 1e-3 * typical + _TINY),
        background=between,
        local_contrast=at_beats / (nearby + 1e-3 * at_beats + _TINY),
        likeness=median(correlations.max(axis=1), upper=True),
        overall_likeness=float(median(correlations.mean(axis=0).max(axis=0), upper=True)),
        products=flat @ flat.T,
        shape=shape - shape[:, :1],
        pitch=float(pitch),
        count=len(peaks),
        richness=_richness(mean_beat),
        echo=_echo(slope, peaks, mean_beat),
        unevenness=float((high - low) / (middle + _TINY)),
    )
