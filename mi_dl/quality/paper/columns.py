"""Digitised paper: each lead's own beats, aligned across the columns."""

from dataclasses import replace

import numpy as np

from mi_dl.dsp.beats import median
from mi_dl.quality.calibration_pulse import between_pulses
from mi_dl.quality.checks import judge
from mi_dl.quality.findings import Finding, Notice, Refusal, Rejection
from mi_dl.quality.heartbeat import heart_rate, is_restless, rhythm
from mi_dl.quality.paper.alignment import align_columns
from mi_dl.quality.paper.rebuilt import Rebuilt
from mi_dl.quality.paper.stretches import (
    QRS_SECONDS,
    Stretch,
    cycle_offsets,
    join_cycles,
    take_stretch,
)
from mi_dl.records.record import Record

# Leads share a column if their ends differ by less than this share of their length.
_SAME_COLUMN = 0.25
_LEAST_CONTRAST = 3.5


def _columns(spans: np.ndarray) -> list[np.ndarray]:
    """The rows of each group of leads that share a stretch. Rhythm strips are one too."""
    left, columns = spans[:, 1] > 0, []
    while left.any():
        span = spans[left.argmax()]
        same = left & (np.abs(spans - span).max(axis=1) <= _SAME_COLUMN * (span[1] - span[0]))
        columns.append(np.flatnonzero(same))
        left &= ~same
    return columns


def _column_stretch(record: Record, rows: np.ndarray, spans: np.ndarray) -> Stretch:
    start, stop = spans[rows, 0].min(), spans[rows, 1].max()
    own = Record(record.signal[rows, start:stop], tuple(record.leads[r] for r in rows), record.fs)
    inner = between_pulses(own)
    return take_stretch(record, rows, slice(start + inner.start, start + inner.stop))


def _shows_beats(stretch: Stretch) -> bool:
    if len(stretch.peaks) == 0:
        return False
    likeness, pooled = stretch.measures
    return (
        len(stretch.peaks) > 2 and is_restless(pooled)
    ) or likeness.contrast.max() > _LEAST_CONTRAST


def rebuild_paper(record: Record, spans: np.ndarray) -> Rebuilt:
    """`spans` are the record's `lead_spans`."""
    fs, time = record.fs, np.arange(record.signal.shape[1])
    own = (time >= spans[:, :1]) & (time < spans[:, 1:])
    record = replace(record, signal=np.where(own, record.signal, np.nan))
    stretches, noise = [], []
    for rows in _columns(spans):
        stretch = _column_stretch(record, rows, spans)
        if _shows_beats(stretch):
            stretches.append(stretch)
            noise += stretch.noise_rows().tolist()
        else:
            noise += rows.tolist()
    if len(noise) > len(record.leads) / 2 or not stretches:
        raise Rejection(Finding(Refusal.NO_HEARTBEAT))

    intervals = np.concatenate([np.diff(stretch.peaks) for stretch in stretches])
    notices = []
    if len(intervals):
        _, pooled = max(stretches, key=lambda stretch: len(stretch.rows)).measures
        notices = judge(heart_rate(*rhythm(intervals), pooled, fs, record.fs_stated))
    longest = max(stretches, key=lambda stretch: stretch.signal.shape[1])
    column = median(np.array([stretch.signal.shape[1] for stretch in stretches]))
    strip = longest if longest.signal.shape[1] > 1.5 * column else None
    interval = float(median(intervals)) if len(intervals) else fs
    stretches = align_columns(stretches, strip, interval, fs)

    counts = [len(one.peaks) for one in stretches if one.signal.shape[1] <= 1.5 * column]
    rebuilt = join_cycles(record, stretches, cycle_offsets(intervals, fs), max(counts), noise)
    notices.append(Finding(Notice.PAPER, numbers={"fewest": min(counts), "most": max(counts)}))
    # A strip and a column show the same beats.
    apart = np.diff(rebuilt.source_peaks, prepend=-np.inf) > QRS_SECONDS * fs
    return replace(rebuilt, notices=notices, source_peaks=rebuilt.source_peaks[apart], paper=True)
