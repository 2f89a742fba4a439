"""Whether the peaks that were found are heartbeats, at a rate that a heart can have."""

from typing import Any

import numpy as np

from mi_dl.dsp.arrays import median_among, padded, possibly, quartiles
from mi_dl.quality.checks import Check, Checks
from mi_dl.quality.copies import FLAT_MV
from mi_dl.quality.findings import Notice, Refusal
from mi_dl.quality.likeness import Likeness, Pooled

MIN_BEATS, FEW_BEATS = 3, 5
# Repetition alone proves a heartbeat only over this many beats.
LONG_RUN = 8
_POSSIBLE_BPM, _USUAL_BPM = (25, 240), (45, 120)
# A wrong rate scales heart rate and QRS width together, which a real heart does not.
_FAST_BPM, _NARROW_HZ = 100, 16.3
_SLOW_BPM, _WIDE_HZ = 55, 8.5
_SPIKE_HZ = 17.2
# The least contrast and likeness. By chance, the peaks of one or two noisy leads resemble each
# other more than those of many.
_OF_MANY_LEADS, _OF_FEW_LEADS = np.array([2.5, 0.5]), np.array([3.2, 0.8])
# Paced, fused and natural beats differ too. But they stand out this clearly, and the quartiles of
# their intervals lie within this share of the median, which chance does not bring about.
_PLAIN_CONTRAST, _STEADY_SHARE = 6.4, 0.25
_BURIED_CONTRAST, _DOUBTFUL_CONTRAST = 2.0, 3.5


def is_restless(pooled: Pooled) -> Any:
    """Whether it repeats as a fast heart does, whose complexes need not stand out."""
    return (pooled.repeating >= 0.5) & (pooled.pitch < _NARROW_HZ)


def rhythm(intervals: np.ndarray) -> tuple[Any, Any]:
    """The usual one of the `intervals` between beats, and their spread as a share of it."""
    short, usual, long = quartiles(np.maximum(intervals, 1))
    return usual, (long - short) / usual


def shows_heartbeat(pooled: Pooled, spread: Any = 1.0) -> Any:
    """Beats stand out from what is between them, resemble each other and return to the baseline."""
    steady = (pooled.contrast >= _PLAIN_CONTRAST) & (spread < _STEADY_SHARE)
    many = (pooled.leads > 2) | (steady & (pooled.beats >= LONG_RUN))
    least = np.where(many, _OF_MANY_LEADS, _OF_FEW_LEADS)
    clear = (pooled.contrast >= least[0]) | (is_restless(pooled) & (pooled.beats >= LONG_RUN))
    return clear & (pooled.likeness >= least[1]) & (pooled.height >= FLAT_MV) & pooled.returns


def buried_beats(likeness: Likeness, rows: np.ndarray, pooled: Pooled) -> np.ndarray:
    """Peaks that do not stand out from the second around them, as in a burst of noise."""
    contrast = median_among(likeness.local_contrast, rows, upper=True)
    if not possibly(low := contrast < _BURIED_CONTRAST):
        return low
    # Next to such a peak, a doubtful one is noise too.
    low = padded(low, 1, 1)
    buried = (low[:-2] | low[1:-1] | low[2:]) & (contrast < _DOUBTFUL_CONTRAST)
    # Where that would leave next to nothing of a rhythm that repeats, the heart is fast instead.
    return buried & ((np.count_nonzero(~buried) >= FEW_BEATS) | ~is_restless(pooled))


def heart_rate(usual: Any, spread: Any, pooled: Pooled, fs: float, stated: bool) -> Checks:
    """Of a `rhythm` in samples. A file `stated` the rate or did not."""
    # Crackle comes at random times and is narrower than most complexes. So is some atrial
    # fibrillation, but its beats are all alike.
    unlike = (pooled.unevenness >= 0.25) | (pooled.likeness <= 0.9)
    random = (spread > 0.6) | (unlike & (spread > 0.2))
    yield Check(Refusal.NO_HEARTBEAT, (pooled.pitch > _SPIKE_HZ) & random)

    bpm = 60 * fs / usual
    rate = {"bpm": bpm, "fs": fs, "stated": stated}
    yield Check(Refusal.IMPOSSIBLE_RATE, (bpm < _POSSIBLE_BPM[0]) | (bpm > _POSSIBLE_BPM[1]), rate)
    # A stated rate is seldom wrong, so it is doubted only if rate and shape are both unusual.
    slow, fast = _USUAL_BPM if stated else (_SLOW_BPM, _FAST_BPM)
    narrow = (bpm > fast) & (pooled.pitch > _NARROW_HZ)
    wide = (bpm < slow) & (pooled.pitch < _WIDE_HZ)
    yield Check(Notice.FAST_AND_NARROW, narrow, rate)
    yield Check(Notice.SLOW_AND_WIDE, wide, rate)
    if not stated:
        unusual = (bpm < _USUAL_BPM[0]) | (bpm > _USUAL_BPM[1])
        yield Check(Notice.HEART_RATE, unusual & ~narrow & ~wide, rate)
