"""Digitised paper: each lead's own beats, aligned across the columns."""

from dataclasses import replace

import numpy as np

from mi_dl.dsp.beats import median
from mi_dl.quality import faults, heartbeat
from mi_dl.quality.calibration_pulse import between_pulses
from mi_dl.quality.column_alignment import align_columns
from mi_dl.quality.stretches import (
    QRS_SECONDS,
    Rebuilt,
    Stretch,
    cycle_offsets,
    join_cycles,
    noise_leads,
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


def _shows_beats(stretch: Stretch, fs: float) -> bool:
    if len(stretch.peaks) == 0:
        return False
    measures = stretch.measures(fs)
    restless = len(stretch.peaks) > 2 and heartbeat.is_restless(measures)
    return bool(restless or measures.contrast.max() > _LEAST_CONTRAST)


def rebuild_paper(record: Record, spans: np.ndarray) -> Rebuilt:
    """`spans` are the record's `lead_spans`."""
    fs, time = record.fs, np.arange(record.signal.shape[1])
    own = (time >= spans[:, :1]) & (time < spans[:, 1:])
    record = replace(record, signal=np.where(own, record.signal, np.nan))
    stretches, noise = [], []
    for rows in _columns(spans):
        stretch = _column_stretch(record, rows, spans)
        if _shows_beats(stretch, fs):
            stretches.append(stretch)
            noise += noise_leads(record, stretch)
        else:
            noise += [record.leads[row] for row in rows]
    if len(noise) > len(record.leads) / 2 or not stretches:
        raise heartbeat.NoHeartbeat

    intervals = np.concatenate([np.diff(stretch.peaks) for stretch in stretches])
    warnings = []
    if len(intervals):
        measures = max(stretches, key=lambda stretch: len(stretch.rows)).measures(fs)
        warnings = heartbeat.check_heart_rate(record, intervals, measures)
    longest = max(stretches, key=lambda stretch: stretch.signal.shape[1])
    column = median(np.array([stretch.signal.shape[1] for stretch in stretches]))
    strip = longest if longest.signal.shape[1] > 1.5 * column else None
    interval = float(median(intervals)) if len(intervals) else fs
    stretches = align_columns(stretches, strip, interval, fs)

    counts = [len(one.peaks) for one in stretches if one.signal.shape[1] <= 1.5 * column]
    rebuilt = join_cycles(record, stretches, cycle_offsets(intervals, fs), max(counts))
    beats = " to ".join(map(str, sorted({min(counts), max(counts)})))
    warnings.append(
        f"Paper layout: the leads cover different stretches of time, so each rests on its own "
        f"{beats} beat{'s' * (max(counts) > 1)}. The digital recording is better, if there is one."
    )
    # A strip and a column show the same beats.
    apart = np.diff(rebuilt.source_peaks, prepend=-np.inf) > QRS_SECONDS * fs
    return replace(
        rebuilt,
        record=replace(rebuilt.record, warnings=(*record.warnings, *warnings)),
        unfit=[faults.without_beats(noise)] * bool(noise) + rebuilt.unfit,
        source_peaks=rebuilt.source_peaks[apart],
    )
