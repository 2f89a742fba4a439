"""The isoelectric level of a beat, and the baseline through those levels. Signals at BEAT_FS."""

import numpy as np

_SEARCH = 60
# One period of 50 Hz mains, so that hum averages out.
_WINDOW = 20


def isoelectric_points(signal: np.ndarray, onsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the flattest 20 ms of each lead in the 60 ms before each QRS onset.

    Returns their centres, in samples, and their mean levels, both (leads, beats).
    """
    before = np.maximum(onsets[:, None] + np.arange(-_SEARCH, 0), 0)
    windows = np.lib.stride_tricks.sliding_window_view(signal[:, before], _WINDOW, axis=-1)
    ramp = np.arange(_WINDOW) - (_WINDOW - 1) / 2
    flattest = np.abs(windows @ ramp).argmin(axis=-1)
    levels = np.take_along_axis(windows.mean(axis=-1), flattest[..., None], axis=-1)[..., 0]
    return onsets - _SEARCH + flattest + (_WINDOW - 1) / 2, levels


def spline_baseline(signal: np.ndarray, onsets: np.ndarray) -> np.ndarray:
    """A cubic spline through each lead's isoelectric points, as (leads, time).

    Outside the first and last point it is level, since a cubic would run away there. It needs one
    onset or more.
    """
    from scipy.interpolate import CubicSpline

    times = np.arange(signal.shape[1])
    baseline = np.empty(signal.shape)
    for lead, knots, levels in zip(baseline, *isoelectric_points(signal, onsets), strict=True):
        knots, first = np.unique(knots, return_index=True)
        if len(knots) == 1:
            lead[:] = levels[0]
        else:
            spline = CubicSpline(knots, levels[first], bc_type="natural")
            lead[:] = spline(np.clip(times, knots[0], knots[-1]))
    return baseline
