"""The rectangular pulse that machines put before or after a recording."""

import numpy as np

from mi_dl.dsp.beats import median
from mi_dl.dsp.vcg import KORS_LEADS
from mi_dl.quality.gaps import runs
from mi_dl.records.leads import FRANK_LEADS
from mi_dl.records.record import Record

# Pulses are 1 mV at the usual gain, and half or twice that at the others.
_USUAL_HEIGHTS_MV = np.array([0.5, 1.0, 2.0])
_HEIGHT_MV = (0.35, 2.6)
_WIDTH_SECONDS = (0.07, 0.65)
_EDGE_SECONDS = 0.02
_REACH_SECONDS = 2.0
# As shares of the height: how far a top may ring, and how far it may be from level on the whole.
_RINGING, _WOBBLE = 0.15, 0.03
_STILL_MV = 0.015
_MOST_PULSES, _MOST_LEADS = 5, 0.75


def _level_until(values: np.ndarray, level: np.ndarray, tolerance: float) -> int:
    """For how many samples most of (leads, time) stay at their `level`."""
    away = median(np.abs(values - level[:, None]), axis=0) > tolerance
    return int(away.argmax()) if away.any() else len(away)


def _end_of_top(head: np.ndarray, rise: int, edge: int, fs: float) -> int | None:
    """Where the top ends whose rising edge has its middle at `rise`; None if that is no pulse."""
    few = len(head) < 7
    before, top = head[:, rise - 3 * edge : rise - edge + 1], head[:, rise + edge :]
    if top.shape[1] < 4 * edge:
        return None
    level = median(top[:, : 3 * edge])
    heights = level - median(before)
    height = float(median(heights))
    # Unlike any wave of the heart, it is equally high in all leads.
    alike = np.count_nonzero(np.abs(heights - height) < _RINGING * height)
    if not height < _HEIGHT_MV[1] or alike < _MOST_LEADS * len(head):
        return None
    usual = np.abs(height / _USUAL_HEIGHTS_MV - 1).min() < 0.05
    if not usual and (few or rise <= 6 * edge):
        return None
    width = _level_until(top, level, _RINGING * height)
    if not _WIDTH_SECONDS[0] * fs <= width + edge <= _WIDTH_SECONDS[1] * fs:
        return None
    wobble = median(np.abs(top[:, :width] - level[:, None]).ravel())
    fall = median(np.abs(top[:, min(width + edge, top.shape[1] - 1)] - level))
    if few:  # where a raised ST segment after a deep S wave comes close
        square = median(np.ptp(before, axis=1)) < _RINGING * height and fall > 0.6 * height
        return rise + edge + width if square and 2 * wobble < _WOBBLE * height else None
    return rise + edge + width if wobble < _WOBBLE * height and fall > 0.2 * height else None


def _leading_pulse(head: np.ndarray, fs: float) -> int:
    """How many samples of (leads, time) belong to a pulse at its start, with its baseline."""
    head = np.where(np.isnan(head), 0, head)
    head = head[head.max(axis=1) > head.min(axis=1)]
    edge = max(round(_EDGE_SECONDS * fs), 2)
    # Where a top begins with the recording, zero stands before it.
    margin = 5 * edge
    head = np.concatenate([np.zeros((len(head), margin), head.dtype), head, head[:, -1:]], axis=1)
    smooth, pairs = head.copy(), head[:, 1:] + head[:, :-1]
    smooth[:, 1:-1] = (pairs[:, 1:] + pairs[:, :-1]) / 4
    up = smooth[:, 2 * edge :] - smooth[:, : -2 * edge] > _HEIGHT_MV[0]
    rising = up.sum(axis=0) >= max(_MOST_LEADS * len(head), 1)
    for first, stop in runs(rising).tolist():
        if (end := _end_of_top(smooth, (first + stop) // 2 + edge, edge, fs)) is not None:
            # The baseline after the pulse goes too, once it has stopped ringing.
            end = min(end + edge + 1, head.shape[1] - 1)
            level = median(smooth[:, end : end + 3 * edge])
            if (still := _level_until(smooth[:, end + edge :], level, _STILL_MV)) > edge:
                end += edge + still
                end += _level_until(head[:, end : end + 1], level, 0)  # which smoothing blurs
            return end - margin
    return 0


def between_pulses(record: Record) -> slice:
    """The samples that remain without the calibration pulses at either end."""
    # Some machines compute the other limb leads from the pulse as well, so theirs differ.
    rows = [row for row, lead in enumerate(record.leads) if lead in KORS_LEADS + FRANK_LEADS]
    signal = record.signal
    reach = min(round(_REACH_SECONDS * record.fs), signal.shape[1] // 2)
    cuts = []
    for side in (signal, signal[:, ::-1]):
        cut = 0
        for _ in range(_MOST_PULSES):
            head = side[rows or slice(None), cut : cut + reach]
            if head.size == 0 or not (more := _leading_pulse(head, record.fs)):
                break
            cut += more
        else:
            return slice(0, signal.shape[1])  # a square wave, or a lead that is clipped
        cuts.append(cut)
    start, stop = cuts[0], signal.shape[1] - cuts[1]
    return slice(start, stop) if start < stop else slice(0, signal.shape[1])
