"""Whether the beats of a long recording change, which a single prediction would hide."""

import numpy as np

from mi_dl.dsp.beats import SAMPLES_BEFORE, median
from mi_dl.dsp.st_levels import st_beat
from mi_dl.quality.findings import Finding, Notice
from mi_dl.records.record import Record

# Any change that lasts twice as long fills one stretch.
_STRETCH_SECONDS = 15
_LEAST_BEATS = 5
# Fixed times after the R peak in ms, since the J point of a few beats is found too unevenly.
_BASELINE, _ST, _WHOLE = (-90, -50), (80, 120), (-60, 300)
_ST_SHIFT_MV, _LEAST_CORRELATION = 0.1, 0.8


def _part(beats: np.ndarray, times: tuple[int, int]) -> np.ndarray:
    return beats[..., SAMPLES_BEFORE + times[0] : SAMPLES_BEFORE + times[1]]


def check_beat_changes(record: Record, peaks: np.ndarray) -> list[Finding]:
    """`record` has no gaps, and `peaks` are its R peaks in fractional samples."""
    count = int(record.signal.shape[1] / record.fs // _STRETCH_SECONDS)
    if count < 2:
        return []
    edges = np.linspace(0, record.signal.shape[1], count + 1)
    stretches = np.split(peaks, np.searchsorted(peaks, edges[1:-1]))
    found = {
        start / record.fs: beat
        for start, own in zip(edges[:-1], stretches, strict=True)
        if len(own) >= _LEAST_BEATS and (beat := st_beat(record.signal, record.fs, own)) is not None
    }
    if len(found) < 2:
        return []
    beats = np.array(list(found.values()))
    beats -= _part(beats, _BASELINE).mean(axis=2, keepdims=True)
    shapes = _part(beats, _WHOLE).reshape(len(beats), -1)
    # One of the stretches, as the median of two kinds of beat is like neither.
    usual = np.abs(shapes - median(shapes, axis=0)).sum(axis=1).argmin()

    levels = _part(beats, _ST).mean(axis=2)
    # The second largest, since one lead alone may just have a restless electrode.
    shifts = np.sort(np.abs(levels - levels[usual]))[:, -min(2, len(record.leads))]
    sizes = np.linalg.norm(shapes, axis=1)
    correlations = shapes @ shapes[usual] / np.maximum(sizes * sizes[usual], 1e-20)
    shifted = shifts.max() >= _ST_SHIFT_MV
    if not shifted and correlations.min() >= _LEAST_CORRELATION:
        return []
    start = list(found)[shifts.argmax() if shifted else correlations.argmin()]
    numbers = {"second": start + _STRETCH_SECONDS / 2, "st_shift": float(shifts.max() * shifted)}
    return [Finding(Notice.BEATS_CHANGE, numbers=numbers)]
