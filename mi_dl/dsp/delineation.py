"""Wave boundaries and peaks from the a-trous quadratic-spline wavelet transform.

The transform is that of Martinez et al. (2004), which Arif et al. (2012) use. Their filters are
for 250 Hz, so at BEAT_FS every scale lies two levels deeper. They delineate each lead alone; here
the slopes of all leads are pooled, which gives one QRS onset and one J point a beat and keeps
working where a lead is small or noisy. Only the T peak is placed lead by lead.

Signals are (leads, time) at BEAT_FS, so a sample is a millisecond. Lead gains do not matter.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

MISSING = -1

# The scales 2**2, 2**3 and 2**4 of a 250 Hz signal.
_QRS_LEVEL, _P_LEVEL, _T_LEVEL = 4, 5, 6
# How far from the R peak a complex may begin and end, and where its steepest slope must be.
_QRS_BEFORE, _QRS_AFTER, _QRS_CORE = 160, 200, 70
# That slope must be this many times the background.
_LEAST_CONTRAST = 3.0
# A complex is over when the pooled slope stays, for _QUIET ms, within this share of its peak
# above the background.
_ONSET_SHARE, _END_SHARE, _QUIET = 0.04, 0.06, 10
# The T wave is sought from this long after the J point until a corrected QT of this length.
_LEAST_ST, _LONGEST_QTC = 25, 520
# A longer heart period is taken for missed beats, and does not lengthen that search.
_LONGEST_PERIOD = 1500
# Half the span over which a T wave's bend is measured, and how far leads may stray from the rest.
_T_REACH, _T_SPREAD = 60, 70
# A slow wave is over where its slope falls to this share of the steepest on that side.
_T_END_SHARE, _P_SHARE = 0.4, 0.55
# The longest PR interval, and the smallest P wave as a share of the QRS height.
_LONGEST_PR, _LEAST_P = 300, 0.02


class Waves(NamedTuple):
    """Sample indices of one beat's landmarks. P and the T end may be MISSING.

    `t_peak` is where the T wave is largest over all leads, and `lead_t_peaks` is (leads,).
    """

    p_onset: int
    p_peak: int
    p_end: int
    qrs_onset: int
    j_point: int
    t_peak: int
    t_end: int
    lead_t_peaks: np.ndarray


def spline_transform(signal: np.ndarray, levels: Sequence[int]) -> list[np.ndarray]:
    """The transform of (..., time) at each scale 2**level, ascending, as a slope per sample.

    The low-pass is (1, 3, 3, 1) / 8 and the high-pass a difference, both with holes. The ends
    are held, and the delays are removed to within half a sample.
    """
    margin, length = 2 ** max(levels), signal.shape[-1]
    # With time in front, every slice is one piece of memory.
    smooth = np.ascontiguousarray(signal.T).take(
        np.arange(-margin, length + margin), 0, mode="clip"
    )
    slopes, start = [], float(margin)
    for level in range(1, max(levels) + 1):
        hole = 2 ** (level - 1)
        if level in levels:
            span = smooth[int(start - hole / 2) :][: length + hole]
            slopes.append(((span[hole:] - span[:-hole]) / (hole * 8 ** (level - 1))).T.copy())
        if level < max(levels):
            for _ in range(3):
                smooth = smooth[:-hole] + smooth[hole:]
            start -= 1.5 * hole
    return slopes


def delineate(signal: np.ndarray, peaks: np.ndarray) -> list[Waves | None]:
    """Delineate the beat at each R peak. None stands for one whose QRS or T cannot be placed."""
    signal = np.atleast_2d(np.asarray(signal, dtype=np.float64))
    (qrs_slopes,) = spline_transform(signal, [_QRS_LEVEL])
    peaks_list = np.asarray(peaks).tolist()
    complexes = [_find_qrs(qrs_slopes, peak) for peak in peaks_list]

    # Bridging the complexes keeps their large slopes from smearing over P and T.
    bridged = signal.copy()
    for onset, j_point in filter(None, complexes):
        bridged[:, onset : j_point + 1] = np.linspace(
            signal[:, onset], signal[:, j_point], j_point - onset + 1, axis=1
        )
    p_slope, t_slope = spline_transform(bridged, [_P_LEVEL, _T_LEVEL])
    # The wavelet is the derivative of a smoothing kernel, so this is the smoothed signal.
    smooth = t_slope.cumsum(axis=1)

    intervals = np.diff(peaks_list)
    usual = min(np.median(intervals), _LONGEST_PERIOD) if len(intervals) else 1000
    beats: list[Waves | None] = []
    free_from = 0
    for i, (peak, bounds) in enumerate(zip(peaks_list, complexes, strict=True)):
        if bounds is None:
            beats.append(None)
            continue
        onset, j_point = bounds
        heights = np.ptp(signal[:, onset : j_point + 1], axis=1, keepdims=True)
        gains = _gains(heights)
        # The QT interval grows with the square root of the heart period, and with the QRS width.
        stop = onset + int(_LONGEST_QTC * np.sqrt(usual / 1000)) + max(j_point - onset - 100, 0)
        following = intervals[i] if i < len(intervals) else usual
        stop = min(stop, peak + int(0.7 * following), signal.shape[1])
        t_wave = _find_t(smooth, t_slope, gains, j_point, stop)
        if t_wave is None:
            beats.append(None)
            continue
        t_peak, t_end, _ = t_wave
        p_wave = _find_p(smooth, p_slope, gains, max(free_from, onset - _LONGEST_PR), onset)
        beats.append(Waves(*p_wave, onset, j_point, *t_wave))
        free_from = max(t_peak, t_end)
    return beats


def qrs_bounds(signal: np.ndarray, peak: int) -> tuple[int, int] | None:
    """The QRS onset and the J point of one beat, which need not have a T wave to be found."""
    start = max(peak - _QRS_BEFORE - 2**_QRS_LEVEL, 0)
    (slopes,) = spline_transform(signal[:, start : peak + _QRS_AFTER + 2**_QRS_LEVEL], [_QRS_LEVEL])
    bounds = _find_qrs(slopes, peak - start)
    return bounds and (start + bounds[0], start + bounds[1])


def _gains(sizes: np.ndarray) -> np.ndarray:
    """Factors that bring each lead to size 1, and a flat lead to 0."""
    return (sizes > 1e-9) / np.maximum(sizes, 1e-9)


def _pool(leads: np.ndarray) -> np.ndarray:
    return np.abs(leads).mean(axis=0)


def _first_quiet(activity: np.ndarray, threshold: float, duration: int) -> int:
    """Where `activity` first stays under `threshold` for `duration` samples, or MISSING."""
    return (activity < threshold).tobytes().find(b"\1" * duration)


def _find_qrs(slopes: np.ndarray, peak: int) -> tuple[int, int] | None:
    start = max(peak - _QRS_BEFORE, 0)
    window = np.abs(slopes[:, start : peak + _QRS_AFTER])
    core = slice(max(peak - start - _QRS_CORE, 0), peak - start + _QRS_CORE)
    activity = _gains(window[:, core].max(axis=1)) @ window / len(window)
    top, background = float(activity[core].max()), float(np.sort(activity)[len(activity) // 4])
    if top <= _LEAST_CONTRAST * background:
        return None
    (steep,) = (activity[core] >= (top + background) / 2).nonzero()
    first, last = core.start + int(steep[0]), core.start + int(steep[-1])
    # A paced or slurred complex may never get as quiet as a normal one.
    for leniency in (1, 2, 3):
        size = leniency * top
        before = _first_quiet(activity[first::-1], background + _ONSET_SHARE * size, _QUIET)
        after = _first_quiet(activity[last:], background + _END_SHARE * size, _QUIET)
        if MISSING not in (before, after):
            return start + first - before, start + last + after
    return None


def _above_chord(segment: np.ndarray) -> np.ndarray:
    """(leads, time) less the straight line between its ends."""
    ramp = np.arange(segment.shape[1]) / (segment.shape[1] - 1)
    return segment - segment[:, :1] - (segment[:, -1:] - segment[:, :1]) * ramp


def _find_t(
    smooth: np.ndarray, slope: np.ndarray, gains: np.ndarray, j_point: int, stop: int
) -> tuple[int, int, np.ndarray] | None:
    start = j_point + _LEAST_ST
    if stop - start < _T_REACH:
        return None
    segment = smooth[:, start:stop] * gains
    # A shifted ST segment can lie further from the baseline than the T wave, but it bends less.
    times = np.arange(stop - start)
    reach = np.minimum(np.minimum(times, times[::-1]), _T_REACH)
    bend = segment - (segment[:, times - reach] + segment[:, times + reach]) / 2
    top = int(_pool(bend).argmax())
    nearness = np.exp(-0.5 * ((times - top) / _T_SPREAD) ** 2)
    lead_peaks = (np.abs(bend) * nearness).argmax(axis=1)

    descent = _pool(slope[:, start + top : stop + 50] * gains)
    steepest = int(descent[:120].argmax())
    after = _first_quiet(descent[steepest:], _T_END_SHARE * descent[steepest], 1)
    end = MISSING if after == MISSING else start + top + steepest + after
    return start + top, end, start + lead_peaks


def _find_p(
    smooth: np.ndarray, slope: np.ndarray, gains: np.ndarray, start: int, qrs_onset: int
) -> tuple[int, int, int]:
    absent = MISSING, MISSING, MISSING
    if qrs_onset - start < 80:
        return absent
    bulge = _pool(_above_chord(smooth[:, start:qrs_onset]) * gains)
    top = int(bulge.argmax())
    if bulge[top] < _LEAST_P:
        return absent
    activity = _pool(slope[:, start:qrs_onset] * gains)
    reach = []
    for flank in (activity[top::-1], activity[top:]):
        steepest = int(flank[:60].argmax())
        quiet = _first_quiet(flank[steepest:], _P_SHARE * flank[steepest], 1)
        reach.append(len(flank) - 1 if quiet == MISSING else steepest + quiet)
    return start + top - reach[0], start + top, start + top + reach[1]
