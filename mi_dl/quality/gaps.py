"""Stretches without a signal: find them, bridge them, and tell which beats they touch."""

import math
from typing import Any

import numpy as np

from mi_dl.dsp.arrays import blocks, moving, padded, traceable, when
from mi_dl.dsp.beats import BEAT_FS, SAMPLES_AFTER, SAMPLES_BEFORE

# Recorders fill lost samples with zeros or with the last value. One lead must stand still for
# longer than a slow beat's baseline; all leads at once never do so in a real recording.
_STILL_LEAD_SECONDS, _STILL_RECORD_SECONDS = 2.0, 0.2
_NOISELESS_RUNS_A_SECOND = 0.4
# A straight line across a gap this short changes no wave by much.
SHORT_SECONDS = 0.01


def runs(mask: np.ndarray) -> np.ndarray:
    """(runs, 2): where each run of True starts and stops."""
    closed = padded(mask, 1, 1)
    return (closed[1:] != closed[:-1]).nonzero()[0].reshape(-1, 2)


def in_long_runs(mask: np.ndarray, shortest: int) -> np.ndarray:
    """Of (rows, time), the runs of True that have at least `shortest` samples."""
    ends = moving(np.bitwise_and, padded(mask, shortest - 1, shortest - 1), shortest)
    return moving(np.bitwise_or, ends, shortest)


@traceable
def bridge(signal: Any) -> np.ndarray:
    """A copy with a straight line across each gap. A row without any sample becomes zero."""
    bridged = signal.copy()
    for row, missing in zip(bridged, np.isnan(signal), strict=True):
        if missing.any():
            known = np.flatnonzero(~missing)
            line = np.interp(np.flatnonzero(missing), known, row[known]) if len(known) else 0
            row[missing] = line
    return bridged


def bridge_short_gaps(signal: np.ndarray, fs: float) -> np.ndarray:
    """`signal` itself if it has no gaps, or else a copy with only the longer ones left."""
    missing, long = np.isnan(signal), int(SHORT_SECONDS * fs + 0.05) + 1
    return when(
        missing, lambda: np.where(in_long_runs(missing, long), np.nan, bridge(signal)), signal
    )


def mark_dropouts(signal: np.ndarray, fs: float, leads: np.ndarray) -> np.ndarray:
    """`signal` with NaN where its `leads` stand still; a copy only if there may be such a place."""
    alone, together = (math.ceil(s * fs) for s in (_STILL_LEAD_SECONDS, _STILL_RECORD_SECONDS))

    def stands(rows: np.ndarray, samples: int) -> np.ndarray:
        # Every such run holds a whole block of half its length, which is far quicker to look for.
        parts = blocks(rows, samples // 2)
        return (parts.max(axis=2) == parts.min(axis=2)).any(axis=1) & leads

    def search() -> np.ndarray:
        still = signal[:, 1:] == signal[:, :-1]
        shared = in_long_runs(still.all(axis=0)[None], together)
        count = np.count_nonzero(shared & ~padded(shared, 1, 0)[:, :-1])
        # A simulation without noise stands still after every beat.
        shared &= (count < signal.shape[1] * (_NOISELESS_RUNS_A_SECOND / fs)) & (leads.sum() > 1)
        long = when(lone, lambda: in_long_runs(still, alone) | shared, shared)
        steps = padded(long & leads[:, None], 1, 1)
        return when(long, lambda: np.where(steps[:, 1:] | steps[:, :-1], np.nan, signal), signal)

    lone = stands(signal, alone)
    return when(lone | stands(signal.sum(axis=0)[None], together), search, signal)


def outside_long_gaps(missing: np.ndarray, fs: float) -> np.ndarray:
    """The indices that remain when each gap in `missing`, (time,), is cut down to a second."""
    margin = round(fs / 2)
    return np.flatnonzero(~moving(np.bitwise_and, padded(missing, margin, margin), 2 * margin + 1))


def touches_gap(peaks: np.ndarray, missing: np.ndarray, fs: float) -> np.ndarray:
    """(..., peaks): whether each one's beat holds a sample that (..., time) marks as `missing`."""
    before, after = (math.ceil(side * fs / BEAT_FS) for side in (SAMPLES_BEFORE, SAMPLES_AFTER))
    spans = peaks.astype(int)[:, None] + np.arange(1 - before, after + 1)
    return missing.take(spans, axis=-1, mode="clip").any(axis=-1)
