"""Whether the columns of a paper layout show the same beats at the same time."""

from collections.abc import Sequence

import numpy as np

from mi_dl.dsp.beats import median
from mi_dl.dsp.r_peaks import locate_r_peaks
from mi_dl.errors import SignalQualityError
from mi_dl.quality import gaps
from mi_dl.quality.ecg_likeness import measure_likeness, slow_copy, smooth_and_slope
from mi_dl.quality.heartbeat import shows_heartbeat
from mi_dl.records.paper_layout import LAYOUTS, lead_spans
from mi_dl.records.record import Record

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
_NEIGHBOURS = (LAYOUTS["3x4"][:2], LAYOUTS["3x4"][2:], LAYOUTS["6x2"])
_WIDEST_QUARTER_SECONDS = 3.5


def _steepness(signal: np.ndarray) -> np.ndarray:
    energy = np.square(smooth_and_slope(signal)[1], dtype=float).sum(axis=0)
    return np.sqrt(np.convolve(energy, [1, 2, 3, 3, 3, 2, 1], "same"))


def _clear_peaks(signal: np.ndarray, fs: float) -> np.ndarray | None:
    """The beats in seconds, if they are beyond doubt."""
    peaks = locate_r_peaks(signal, fs)
    if len(peaks) < max(2, _FEWEST_A_SECOND * signal.shape[1] / fs):
        return None
    measures = measure_likeness(signal, fs, peaks)
    clear = median(measures.contrast) > _CLEAR_CONTRAST
    clear &= measures.overall_likeness > _CLEAR_LIKENESS
    return peaks / fs if clear and shows_heartbeat(measures) else None


def _distance(first: np.ndarray, second: np.ndarray, fs: float) -> float:
    """How many seconds the beats of two groups of leads lie apart; 0 if they are simultaneous."""
    one, other = (curve - curve.mean() for curve in (_steepness(first), _steepness(second)))
    agreement = one @ other / (np.sqrt((one @ one) * (other @ other)) + 1e-20)
    short = first.shape[1] < _WIDEST_QUARTER_SECONDS * fs
    # Three leads mark their beats less steadily, so in a long record only their distance counts.
    if agreement > (_TOGETHER if short or min(len(first), len(second)) > 3 else _APART):
        return 0
    peaks = [_clear_peaks(group, fs) for group in (first, second)]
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


def _group(record: Record, leads: Sequence[str], live: np.ndarray) -> np.ndarray:
    return record.signal[live & np.array([lead in leads for lead in record.leads])]


def check_simultaneous(record: Record) -> str | None:
    """Refuse leads that are far apart in time, and describe those that are a little apart."""
    signal, factor = slow_copy(record.signal[:, : round(_SECONDS * record.fs)], record.fs)
    fs = record.fs / factor
    # Rhythm strips may go on after the other leads.
    start, stop = median(lead_spans(signal, fs), axis=0, upper=True)
    if stop - start < fs:
        return None
    signal = gaps.bridge(signal[:, start:stop])
    live = np.ptp(signal, axis=1) > 0
    record = Record(signal, record.leads, fs)
    for first, second in _NEIGHBOURS:
        groups = _group(record, first, live), _group(record, second, live)
        if min(map(len, groups)) < 2 or not (distance := _distance(*groups, record.fs)):
            continue
        quarters = len(first) == 3 or signal.shape[1] < _WIDEST_QUARTER_SECONDS * record.fs
        cause = (
            f"leads are not simultaneous: the beats of {first[0]} to {first[-1]} and of "
            f"{second[0]} to {second[-1]} lie {1000 * distance:.0f} ms apart. If these are columns "
            f"of digitised paper, put side by side, pass --layout {'3x4' if quarters else '6x2'}."
        )
        if distance > _FAR:
            raise SignalQualityError(f"the {cause}")
        return cause
    return None
