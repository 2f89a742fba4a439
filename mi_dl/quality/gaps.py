"""Stretches without a signal: find them, bridge them, and tell which beats they touch."""

from typing import Any

import numpy as np

from mi_dl.dsp.beats import BEAT_FS, SAMPLES_AFTER, SAMPLES_BEFORE

# Recorders fill lost samples with zeros or with the last value. One lead must stand still for
# longer than a slow beat's baseline; all leads at once never do so in a real recording.
STILL_LEAD_SECONDS = 2.0
STILL_RECORD_SECONDS = 0.2
NOISELESS_RUNS_A_SECOND = 0.4
# A straight line across a gap this short changes no wave by much.
SHORT_SECONDS = 0.01


def long_runs(mask: np.ndarray, shortest: float) -> np.ndarray:
    """(runs, 2): where each run of True of at least `shortest` samples starts and stops."""
    runs = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    return runs[runs[:, 1] - runs[:, 0] >= shortest]


def mark_dropouts(signal: np.ndarray, fs: float) -> np.ndarray:
    """Return `signal` with NaN where it stands still; a copy only if there is such a place."""
    still = signal[:, 1:] == signal[:, :-1]
    places: list[tuple[Any, slice]] = []
    for row in np.flatnonzero(np.count_nonzero(still, axis=1) >= STILL_LEAD_SECONDS * fs):
        runs = long_runs(still[row], STILL_LEAD_SECONDS * fs)
        places += [(row, slice(start, stop + 1)) for start, stop in runs]
    if len(signal) > 1 and np.count_nonzero(everywhere := still.all(axis=0)):
        runs = long_runs(everywhere, STILL_RECORD_SECONDS * fs)
        # A simulation without noise stands still after every beat.
        if len(runs) < NOISELESS_RUNS_A_SECOND * signal.shape[1] / fs:
            places += [(slice(None), slice(start, stop + 1)) for start, stop in runs]
    if places:
        signal = signal.copy()
        for place in places:
            signal[place] = np.nan
    return signal


def bridge(signal: np.ndarray) -> np.ndarray:
    """Return a copy with a straight line across each gap."""
    bridged = signal.copy()
    for row in bridged:
        missing = np.isnan(row)
        if missing.all():
            row[:] = 0
        elif missing.any():
            known = np.flatnonzero(~missing)
            row[missing] = np.interp(np.flatnonzero(missing), known, row[known])
    return bridged


def bridge_short_gaps(signal: np.ndarray, fs: float) -> tuple[np.ndarray, np.ndarray]:
    """`signal` with only its longer gaps left, and how many samples of each lead were filled in."""
    missing = np.isnan(signal)
    if not missing.any():
        return signal, np.zeros(len(signal), int)
    bridged = bridge(signal)
    for row, holes in zip(bridged, missing, strict=True):
        for start, stop in long_runs(holes, int(SHORT_SECONDS * fs + 0.05) + 1):
            row[start:stop] = np.nan
    return bridged, (missing & ~np.isnan(bridged)).sum(axis=1)


def outside_long_gaps(missing: np.ndarray, fs: float) -> np.ndarray:
    """The indices that remain when each gap in `missing`, (time,), is cut down to a second."""
    keep, margin = np.ones(len(missing), bool), round(fs / 2)
    for start, stop in long_runs(missing, 2 * margin):
        keep[start + margin : stop - margin] = False
    return np.flatnonzero(keep)


def touches_gap(peaks: np.ndarray, missing: np.ndarray, fs: float) -> np.ndarray:
    """For each peak, whether its beat holds a sample that `missing`, (time,), marks."""
    gaps = np.flatnonzero(missing)
    first = np.searchsorted(gaps, peaks - np.ceil(SAMPLES_BEFORE * fs / BEAT_FS), "left")
    return np.searchsorted(gaps, peaks + np.ceil(SAMPLES_AFTER * fs / BEAT_FS), "right") > first
