"""How much each lead looks like an ECG at the beats that were found, and all leads together."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mi_dl.dsp.arrays import TINY, arange, median_among, quartiles, ranked, when
from mi_dl.dsp.beats import median
from mi_dl.quality.copies import CHUNK, SignalCopies

_HALF_WINDOW_SECONDS, _HALF_QRS_SECONDS = 0.1, 0.05
# Of a long record, so many runs of so many neighbouring beats are compared.
_RUNS, _RUN = 25, 8
_NOISY_LIKENESS = 0.6
_REPEATING_LIKENESS, _LEAST_RICHNESS, _MOST_ECHO = 0.9, 0.1, 0.6
# A lead shows no beats below the first contrast if they differ, or below the second if it is hum.
_NOISE_CONTRAST, _HUM_CONTRAST = 1.6, 1.2
# A complex ends within this share of its height from where it began.
_RETURN_SHARE = 0.8
# A paced one is wider, and has this many half windows after its peak. It must then come this near,
# at under this share of its first steepness: a test wave comes back by a second edge, or later.
_LATE_REACH, _LATE_SHARE, _LATE_STEEPNESS = 3, 0.2, 0.85
_dot: Callable[..., np.ndarray] = partial(np.vecdot, axis=0)


class Likeness(NamedTuple):
    """By lead, which is the last axis.

    Attributes:
        contrast: how much steeper it is at the beats than in between; 1 for noise.
        background: how steep it is between the beats.
        local_contrast: (peaks, leads) the same for each beat against the second around it.
        height: of the mean complex, in mV.
        returns: whether that comes back to near where it began.
        noisy: whether a beat is unlike each of the three after it.
        repeating: whether it repeats one shape that is no tone, as a fast heart does without rest.
        beatless: whether it is no steeper at the beats than between them.
        correlations: (steps, beats, leads) of each beat with those after it.
        sizes, changes: (beats, leads) the norm of each beat's slope, and the squares of its steps.
    """

    contrast: np.ndarray
    background: np.ndarray
    local_contrast: np.ndarray
    height: np.ndarray
    returns: np.ndarray
    noisy: np.ndarray
    repeating: np.ndarray
    beatless: np.ndarray
    correlations: np.ndarray
    sizes: np.ndarray
    changes: np.ndarray


class Pooled:
    """Of some leads together: how many `leads` and `beats` they are, and their usual `contrast`.

    Attributes:
        likeness: the correlation of a beat with the best of the three after it.
        pitch: the typical frequency of a complex's slopes in Hz, which a wrong rate shifts.
        unevenness: the spread of the beats' sizes between the quartiles, over their median.
        repeating: the share of the leads that do.
        height, returns: the most of any lead.
    """

    def __init__(self, likeness: Likeness, rows: np.ndarray, copies: SignalCopies) -> None:
        self.leads, self.beats = leads, beats = np.count_nonzero(rows), likeness.sizes.shape[0]
        weights = rows / np.maximum(leads, 1)
        self.contrast = median_among(likeness.contrast, rows, upper=True)
        self.likeness = ranked((likeness.correlations @ weights).max(axis=0), beats // 2)
        change = likeness.changes @ weights / (np.square(likeness.sizes) @ weights + TINY)
        angle = np.arcsin(np.minimum(np.sqrt(ranked(change, beats // 2)) / 2, 1))
        self.pitch = angle * (copies.fs / copies.factor / np.pi)
        low, middle, high = quartiles(likeness.sizes @ weights)
        self.unevenness = (high - low) / (middle + TINY)
        self.repeating = np.count_nonzero(likeness.repeating & rows) / np.maximum(leads, 1)
        self.height, self.returns = (likeness.height * rows).max(), (likeness.returns & rows).any()


def _around(values: np.ndarray, centres: np.ndarray, reach: int) -> np.ndarray:
    """(time, leads) -> (window, centres, leads)."""
    return values.take(centres + np.arange(-reach, reach + 1)[:, None], axis=0, mode="clip")


def _on_slope(copies: SignalCopies, peaks: np.ndarray) -> tuple[np.ndarray, int]:
    """Where `peaks` lie in the slope, and half the window of a complex there."""
    half = round(_HALF_WINDOW_SECONDS * copies.fs / copies.factor)
    return np.rint(peaks).astype(int) // copies.factor - 2, half


def _richness(wave: np.ndarray) -> np.ndarray:
    """The share that no single tone explains; 0 for hum.

    In a pure tone, two samples at a fixed distance add up to a multiple of the middle one.
    """
    middle, sides = wave[3:-3], wave[:-6] + wave[6:]
    energy = _dot(middle, middle) + TINY
    shared = _dot(middle, sides) / energy
    return _dot(sides, sides) / energy - np.square(shared)


def _echo(slope: np.ndarray, centres: np.ndarray, total: np.ndarray, half: int) -> np.ndarray:
    """How strongly the `total` of the complexes recurs between them; 1 if beats were missed."""
    reach = np.minimum(0.55 * median(centres[1:] - centres[:-1]), 6 * half).astype(int)
    lags = arange(np.maximum(reach - half // 2, 0) + 1)
    offsets = arange(lags.shape[0] + 2 * half) + (half // 2 - half)
    after = slope.take(centres[:, None] + offsets, axis=0, mode="clip").sum(axis=0)
    matches = _dot(_around(after, lags + half, half), total[:, None]).max(axis=0)
    return matches / (_dot(total, total) + TINY) * (reach > half // 2)


def _returns_late(
    copies: SignalCopies, centres: np.ndarray, half: int, height: np.ndarray
) -> np.ndarray:
    wave = _around(copies.smooth[1:-1], centres, _LATE_REACH * half)[(_LATE_REACH - 1) * half :]
    wave = wave.mean(axis=1) / 4
    steps, end = np.abs(wave[2:] - wave[:-2]), 2 * half
    gentle = steps[end:].max(axis=0) < _LATE_STEEPNESS * steps[:end].max(axis=0)
    return gentle & (np.abs(wave[end:] - wave[0]).min(axis=0) < _LATE_SHARE * height)


def _runs_of(centres: np.ndarray) -> np.ndarray:
    starts = np.arange(_RUNS) * (centres.shape[0] - _RUN) // (_RUNS - 1)
    return centres[(starts[:, None] + np.arange(_RUN)).reshape(-1)]


def measure_likeness(copies: SignalCopies, peaks: np.ndarray) -> Likeness:
    """At two or more `peaks`, in fractional samples of the signal."""
    every, half = _on_slope(copies, peaks)
    core = round(_HALF_QRS_SECONDS * copies.fs / copies.factor)
    width = 2 * core + 1
    steepness = copies.steepness if width == CHUNK else copies.steepest(width)
    background = ranked(steepness, steepness.shape[0] // 3)
    close_by = ranked(_around(steepness, (every + 2) // width, 4), 2)
    at_beats = np.abs(_around(copies.slope, every, core)).max(axis=0)
    typical = ranked(at_beats, at_beats.shape[0] // 2)
    contrast = typical / (background + 1e-3 * typical + TINY)

    centres = when(every.shape[0] > _RUNS * _RUN, lambda: _runs_of(every), every)
    beats, count = _around(copies.slope, centres, half), centres.shape[0]
    sizes = np.sqrt(_dot(beats, beats)) + TINY
    units, steps, total = beats / sizes, beats[1:] - beats[:-1], beats.sum(axis=1)
    # Bigeminy and trigeminy repeat a shape only after two or three beats.
    later = (arange(count) + arange(np.minimum(count, 4))[1:, None]) % count
    correlations = (units.take(later, axis=1) * units[:, None]).sum(axis=0)
    likeness = ranked(correlations.max(axis=0), count // 2)
    noisy, repeating = likeness < _NOISY_LIKENESS, likeness > _REPEATING_LIKENESS
    repeating &= _richness(total) > _LEAST_RICHNESS
    repeating &= _echo(copies.slope, centres, total, half) < _MOST_ECHO

    shape = _around(copies.smooth[1:-1], centres, half).sum(axis=1) / (4 * count)
    height = shape.max(axis=0) - shape.min(axis=0)
    returns = np.abs(shape[-1] - shape[0]) < _RETURN_SHARE * height
    return Likeness(
        contrast=contrast,
        background=background,
        local_contrast=at_beats / (close_by + 1e-3 * at_beats + TINY),
        height=height,
        returns=when(
            ~returns, lambda: returns | _returns_late(copies, centres, half, height), returns
        ),
        noisy=noisy,
        repeating=repeating,
        beatless=((contrast < _NOISE_CONTRAST) & noisy) | ((contrast < _HUM_CONTRAST) & ~repeating),
        correlations=correlations,
        sizes=sizes,
        changes=_dot(steps, steps),
    )


def complex_products(copies: SignalCopies, peaks: np.ndarray, used: np.ndarray) -> np.ndarray:
    """(leads, leads): the sums of the products of their slopes within the `used` complexes."""
    beats = _around(copies.slope, *_on_slope(copies, peaks)) * used[:, None]
    slopes = beats.reshape(-1, beats.shape[2]).astype(float)
    return slopes.T @ slopes
