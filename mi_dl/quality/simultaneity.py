"""Whether the columns of a paper layout show the same beats at the same time."""

from functools import lru_cache

import numpy as np

from mi_dl.dsp.arrays import TINY, median_among, moving, padded
from mi_dl.dsp.beats import median
from mi_dl.quality.beat_finding import detect
from mi_dl.quality.copies import SignalCopies
from mi_dl.quality.findings import Finding, Notice, Refusal, Rejection
from mi_dl.quality.heartbeat import shows_heartbeat
from mi_dl.quality.layout import Layout
from mi_dl.quality.likeness import Pooled
from mi_dl.quality.measures import Strip
from mi_dl.records.paper_layout import LAYOUTS

_SECONDS = 20
# The steepness of two groups of leads that correlates above this rises at the same moments.
_TOGETHER = 0.91
# Groups mark different points of one complex, but always the same ones. So their distance in
# seconds may be large only if the steepness agrees in part, and it may hardly vary.
_OFFSET, _APART = 0.04, 0.5
_JITTER = 0.007
# From this distance on, no beat is left in one piece.
_FAR = 0.1
_CLEAR_CONTRAST, _CLEAR_LIKENESS = 4.0, 0.8
_FEWEST_A_SECOND = 0.5
# Every two of these are neighbours.
_COLUMNS = (*LAYOUTS["3x4"], *LAYOUTS["6x2"])
_WIDEST_QUARTER_SECONDS = 3.5


@lru_cache(maxsize=64)
def _groups(layout: Layout) -> np.ndarray:
    return np.array([layout.mask(column) for column in _COLUMNS])


def _agreements(slope: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The correlation of the steepness of every two `groups`."""
    energies = padded(groups @ np.square(slope).T, 3, 3)
    curves = np.sqrt(moving(np.add, moving(np.add, energies, 3), 5))
    curves -= curves.sum(axis=1, keepdims=True) / len(slope)
    sizes = np.sqrt(np.vecdot(curves, curves))
    return np.vecdot(curves[::2], curves[1::2]) / (sizes[::2] * sizes[1::2] + TINY)


def _clear_peaks(copies: SignalCopies, group: np.ndarray) -> np.ndarray | None:
    """The beats in seconds, if they are beyond doubt."""
    peaks, count, likeness = detect(copies, group, least=2)
    pooled = Pooled(likeness, group, copies)
    clear = count >= max(2, _FEWEST_A_SECOND * len(copies.slow) / copies.fs)
    clear &= median_among(likeness.contrast, group) > _CLEAR_CONTRAST
    clear &= pooled.likeness > _CLEAR_LIKENESS
    return peaks / copies.fs if clear and shows_heartbeat(pooled) else None


def _distance(copies: SignalCopies, pair: np.ndarray, agreement: float, short: bool) -> float:
    """How many seconds the beats of two groups of leads lie apart; 0 if they are simultaneous."""
    peaks = [_clear_peaks(copies, group) for group in pair]
    if peaks[0] is None or peaks[1] is None:
        return 0
    # From the group with fewer peaks, as the other may have marked some T waves too.
    fewer, more = sorted((peaks[0], peaks[1]), key=len)
    lags = more[np.abs(more - fewer[:, None]).argmin(axis=1)] - fewer
    distance = float(median(np.abs(lags)))
    if distance > _OFFSET and agreement < _APART:
        return distance
    # A column of 3x4 paper has too few beats for more than this.
    if short:
        return distance if distance > _OFFSET or np.ptp(lags) > 3 * _JITTER else 0
    # Ectopic beats have another distance, so only the half that agree best are asked.
    count = max(3, (len(lags) + 1) // 2)
    if len(lags) > count:
        lags = np.sort(lags)
        if (lags[count - 1 :] - lags[: 1 - count]).min() > _JITTER:
            return distance
    return 0


def simultaneity(strip: Strip, spans: np.ndarray) -> list[Finding]:
    """Reject leads that are far apart in time, and name those that are a little apart."""
    copies, layout = strip.copies, strip.layout
    fs = copies.fs / copies.factor
    # Rhythm strips may go on after the other leads.
    start, stop = (median(spans, axis=0, upper=True) // copies.factor).tolist()
    stop = min(stop, round(_SECONDS * fs))
    if stop - start < fs:
        return []
    groups = _groups(layout) & strip.live
    short, sizes = stop - start < _WIDEST_QUARTER_SECONDS * fs, groups.sum(axis=1).tolist()
    for index, agreement in enumerate(_agreements(copies.slope[start : stop - 4], groups).tolist()):
        pair = slice(2 * index, 2 * index + 2)
        fewest, (first, second) = min(sizes[pair]), _COLUMNS[pair]
        # Three leads mark their beats less steadily, so in a long record only the distance counts.
        if fewest < 2 or agreement > (_TOGETHER if short or fewest > 3 else _APART):
            continue
        shown = SignalCopies(copies.slow[start:stop].T, fs)
        if distance := _distance(shown, groups[pair], agreement, short):
            rows = 3 if short else len(first)
            numbers = {"ms": 1000 * distance, "rows": rows, "columns": 12 // rows}
            if distance > _FAR:
                raise Rejection(Finding(Refusal.NOT_SIMULTANEOUS, first, numbers, second))
            return [Finding(Notice.NOT_SIMULTANEOUS, first, numbers, second)]
    return []
