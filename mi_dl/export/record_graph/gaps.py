"""The gaps of `quality.gaps`. `missing` is (leads, time) or (1, time) booleans."""

import math

import numpy as np

from mi_dl.dsp.beats import BEAT_FS, SAMPLES_AFTER, SAMPLES_BEFORE
from mi_dl.export.record_graph.statistics import blocks
from mi_dl.graphs.control_flow import choose
from mi_dl.graphs.values import INT, Value, arange, maximum, where
from mi_dl.quality import gaps as rules

# Beyond any amplifier. Larger values count as missing, so that no sum of squares overflows.
_MAX_MILLIVOLTS = 1e6


def _counts(mask: Value, length: int) -> Value:
    """Of every `length` samples in a row, how many are marked."""
    totals = mask.cumsum().pad(1, 0)
    return totals[:, length:] - totals[:, :-length]


def _widened(mask: Value, samples: int) -> Value:
    """Longer by `samples`, and so is each run."""
    return _counts(mask.pad(samples, samples), samples + 1) > 0


def _long_runs(mask: Value, shortest: int) -> Value:
    return _widened(_counts(mask, shortest).equals(shortest), shortest - 1)


def bridge(signal: Value, missing: Value) -> Value:
    """A straight line across each gap. A row without any sample becomes zero."""
    time, values = signal.size(), where(missing, 0.0, signal).reshape(-1)
    known = (~missing).reshape(-1)
    # The rows are searched as one line, with a place before and behind it that is in no row.
    places = known.pad(1, 1, True).nonzero() - 1
    own, rank = arange(known.size()), known.cumsum()
    left, right = places.take(rank), places.take(rank + 1)
    start = own - own % time
    has_left, has_right = left >= start, right < start + time
    first, last = values.take_clipped(left), values.take_clipped(right)
    first = where(has_left, first, last * has_right)
    last = where(has_right, last, first)
    return (first + (last - first) * ((own - left) / (right - left))).reshape(-1, time)


def _dropouts(signal: Value, known: Value, fs: float) -> Value:
    still = signal[:, 1:].equals(signal[:, :-1])
    alone = _long_runs(still, math.ceil(rules.STILL_LEAD_SECONDS * fs))
    idle = still | ~known[:, 1:]
    together = _long_runs(idle.all(0)[None], math.ceil(rules.STILL_RECORD_SECONDS * fs))
    runs = (together & ~together.pad(1, 0)[:, :-1]).sum()
    rare = runs < signal.size() * (rules.NOISELESS_RUNS_A_SECOND / fs)
    return _widened(alone | (together & rare & ((~idle).any(1).sum() > 1)), 1)


def mend_gaps(signal: Value, fs: float) -> tuple[Value, Value]:
    """`signal` without gaps, and where the long ones were; that may be (leads, 1) if nowhere."""

    def mend() -> tuple[Value, Value]:
        known = abs(signal) < _MAX_MILLIVOLTS
        dropouts = _dropouts(signal, known, fs)
        missing = dropouts | _long_runs(~known, int(rules.SHORT_SECONDS * fs + 0.05) + 1)
        return bridge(signal, dropouts | ~known), missing

    # The search takes longer than all the rest, so a quick look for its signs comes first.
    width = int(rules.STILL_LEAD_SECONDS * fs) // 2
    one_still = (blocks(signal, width).ptp(2).equals(0).any(1) & (signal.ptp(1) > 0)).any()
    total = signal.sum(0)[None]
    shortest = math.ceil(rules.STILL_RECORD_SECONDS * fs)
    suspect = (
        one_still | _counts(total[:, 1:].equals(total[:, :-1]), shortest).equals(shortest).any()
    )
    suspect |= ~(signal.reduce("L1", None) < _MAX_MILLIVOLTS)
    mended, missing = choose(suspect, mend, [signal, signal[:, :1] < -np.inf])
    return mended, missing


def outside_long_gaps(missing: Value, fs: float) -> Value:
    """(time,): the samples that remain when each gap of (1, time) is cut down to a second."""
    margin = round(fs / 2)
    return (_counts(missing.pad(margin, margin), 2 * margin + 1) <= 2 * margin)[0]


def touches_gap(peaks: Value, missing: Value, fs: float) -> Value:
    """(rows, peaks)."""
    before, after = (math.ceil(side * fs / BEAT_FS) for side in (SAMPLES_BEFORE, SAMPLES_AFTER))
    totals = missing.cumsum().pad(1, 0)
    first = maximum(peaks.op("Ceil").astype(INT) - before, 0)
    stop = peaks.astype(INT) + (after + 1)
    return totals.take_clipped(stop, axis=1) > totals.take_clipped(first, axis=1)
