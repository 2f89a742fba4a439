"""Wave boundaries and peaks from the a-trous quadratic-spline wavelet transform.

The transform is that of Martinez et al. (2004), which Arif et al. (2012) use. Their filters are
for 250 Hz, so at BEAT_FS every scale lies two levels deeper. They delineate each lead alone; here
the slopes of all leads are pooled, which gives one QRS onset and one J point a beat and keeps
working where a lead is small or noisy. Only the T peak is placed lead by lead.

Signals are (leads, time) at BEAT_FS, so a sample is a millisecond. The gain of a lead is immaterial.
"""

from dataclasses import dataclass

import numpy as np

MISSING = -1

_QRS_LEVEL = 3
_WAVE_LEVEL = 6
# How far from the R peak a complex may begin and end, and where its steepest slope must be.
_QRS_BEFORE, _QRS_AFTER, _QRS_CORE = 160, 200, 70
# A complex is over when the pooled slope stays, for some milliseconds, under this share of its
# peak above the background.
_ONSET_SHARE, _ONSET_QUIET = 0.04, 10
_END_SHARE, _END_QUIET = 0.06, 10
# The steepest slope must be this many times the background.
_LEAST_CONTRAST = 3.0
_ST_LENGTH = 50
_T_END_SHARE = 0.4
_T_SPREAD = 70
_P_SHARE = 0.4
_P_LEAST = 0.02


@dataclass(frozen=True)
class Waves:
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


def spline_transform(signal: np.ndarray, levels: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return the smoothed signal and its slope, per sample, at scales 2**1 ... 2**levels.

    The low-pass is (1, 3, 3, 1) / 8 and the high-pass a difference, both with holes. The ends
    are held, and the delays are removed to within half a sample.
    """
    margin, length = 2 ** (levels + 1), signal.shape[-1]
    smooth = np.pad(signal, [(0, 0)] * (signal.ndim - 1) + [(margin, margin)], mode="edge")
    smoothed, slopes, start = [], [], float(margin)
    for level in range(levels):
        hole = 2**level
        first = int(start - hole / 2)
        slopes.append(
            (smooth[..., first + hole :][..., :length] - smooth[..., first:][..., :length]) / hole
        )
        outer = smooth[..., : -3 * hole] + smooth[..., 3 * hole :]
        inner = smooth[..., hole : -2 * hole] + smooth[..., 2 * hole : -hole]
        smooth = (outer + 3 * inner) / 8
        start -= 1.5 * hole
        smoothed.append(smooth[..., int(start) :][..., :length])
    return smoothed, slopes


def delineate(signal: np.ndarray, peaks: np.ndarray) -> list[Waves | None]:
    """Delineate the beat at each R peak. None stands for one whose QRS or T cannot be placed."""
    signal = np.atleast_2d(np.asarray(signal, dtype=np.float64))
    qrs_slopes = spline_transform(signal, _QRS_LEVEL + 1)[1][-1]
    peaks_list = np.asarray(peaks).tolist()
    complexes = [_find_qrs(qrs_slopes, peak) for peak in peaks_list]

    # Bridging the complexes keeps their large slopes from smearing over P and T.
    bridged = signal.copy()
    for onset, j_point in filter(None, complexes):
        bridged[:, onset : j_point + 1] = np.linspace(
            signal[:, onset], signal[:, j_point], j_point - onset + 1, axis=1
        )
    smoothed, slopes = spline_transform(bridged, _WAVE_LEVEL)
    smooth, slope = smoothed[-2], slopes[-1]

    intervals = np.diff(peaks_list)
    usual = float(np.median(intervals)) if len(intervals) else 1000.0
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
        stop = onset + int(16.5 * np.sqrt(usual)) + max(j_point - onset - 100, 0)
        following = intervals[i] if i < len(intervals) else usual
        stop = min(stop, peak + int(0.7 * following), signal.shape[1])
        t_wave = _find_t(smooth, slope, gains, j_point, stop)
        if t_wave is None:
            beats.append(None)
            continue
        t_peak, t_end, _ = t_wave
        p_wave = _find_p(smooth, slope, gains, max(free_from, onset - 300), onset)
        beats.append(Waves(*p_wave, onset, j_point, *t_wave))
        free_from = max(t_peak, t_end)
    return beats


def _gains(sizes: np.ndarray) -> np.ndarray:
    """Factors that bring each lead to size 1, and a flat lead to 0."""
    return np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 1e-9)


def _pool(leads: np.ndarray) -> np.ndarray:
    return np.abs(leads).mean(axis=0)


def _first_quiet(activity: np.ndarray, threshold: float, duration: int) -> int:
    """Where `activity` first stays under `threshold` for `duration` samples, or MISSING."""
    loud = np.concatenate([[0], np.cumsum(activity >= threshold)])
    quiet = np.flatnonzero(loud[duration:] == loud[:-duration])
    return int(quiet[0]) if len(quiet) else MISSING


def _find_qrs(slopes: np.ndarray, peak: int) -> tuple[int, int] | None:
    start = max(peak - _QRS_BEFORE, 0)
    window = slopes[:, start : peak + _QRS_AFTER]
    core = slice(max(peak - start - _QRS_CORE, 0), peak - start + _QRS_CORE)
    activity = _pool(window * _gains(np.abs(window[:, core]).max(axis=1, keepdims=True)))
    top = activity[core].max()
    background = np.partition(activity, len(activity) // 4)[len(activity) // 4]
    if top <= _LEAST_CONTRAST * background:
        return None
    steep = core.start + np.flatnonzero(activity[core] >= (top + background) / 2)
    first, last = int(steep[0]), int(steep[-1])
    before = _first_quiet(activity[first::-1], background + _ONSET_SHARE * top, _ONSET_QUIET)
    after = _first_quiet(activity[last:], background + _END_SHARE * top, _END_QUIET)
    if MISSING in (before, after):
        return None
    return start + first - before, start + last + after


def _above_chord(segment: np.ndarray) -> np.ndarray:
    """(leads, time) less the straight line between its ends."""
    ramp = np.arange(segment.shape[1]) / (segment.shape[1] - 1)
    return segment - segment[:, :1] - (segment[:, -1:] - segment[:, :1]) * ramp


def _find_t(
    smooth: np.ndarray, slope: np.ndarray, gains: np.ndarray, j_point: int, stop: int
) -> tuple[int, int, np.ndarray] | None:
    start = j_point + _ST_LENGTH // 2
    if stop - start < _ST_LENGTH:
        return None
    bulge = _above_chord(smooth[:, start:stop]) * gains
    top = int(_pool(bulge).argmax())
    nearness = np.exp(-0.5 * ((np.arange(stop - start) - top) / _T_SPREAD) ** 2)
    lead_peaks = (np.abs(bulge) * nearness).argmax(axis=1)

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
    if bulge[top] < _P_LEAST:
        return absent
    activity = _pool(slope[:, start:qrs_onset] * gains)
    reach = []
    for flank in (activity[top::-1], activity[top:]):
        steepest = int(flank[:60].argmax())
        quiet = _first_quiet(flank[steepest:], _P_SHARE * flank[steepest], 1)
        reach.append(len(flank) - 1 if quiet == MISSING else steepest + quiet)
    return start + top - reach[0], start + top, start + top + reach[1]
