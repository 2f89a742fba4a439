"""Whether the peaks that were found are heartbeats, at a rate that a heart can have."""

import numpy as np

from mi_dl.dsp.beats import BEAT_FS, SAMPLES_AFTER, SAMPLES_BEFORE, median
from mi_dl.errors import SignalQualityError
from mi_dl.quality.ecg_likeness import EcgLikeness
from mi_dl.quality.faults import FLAT_MV, repeating_rows
from mi_dl.records.record import Record

CHECK_RATE = "Check the sampling rate (--fs)"
MIN_BEATS, FEW_BEATS = 3, 5
# Repetition alone proves a heartbeat only over this many beats.
LONG_RUN = 8
POSSIBLE_BPM, _USUAL_BPM = (25, 240), (45, 120)
# A wrong rate scales heart rate and QRS width together, which a real heart does not.
_FAST_BPM, NARROW_HZ = 100, 16.3
_SLOW_BPM, _WIDE_HZ = 55, 8.5
_SPIKE_HZ = 17.2
# The least contrast and likeness. By chance, the peaks of one or two noisy leads resemble each
# other more than those of many.
OF_MANY_LEADS, OF_FEW_LEADS = (2.5, 0.5), (3.2, 0.8)
# A complex ends within this share of its height from where it began.
RETURN_SHARE = 0.8
BURIED_CONTRAST, DOUBTFUL_CONTRAST = 2.0, 3.5


class NoHeartbeat(SignalQualityError):
    def __init__(self) -> None:
        super().__init__(
            "no heartbeats in any lead: the signal is noise, hum or a test wave, or it is read at "
            f"the wrong speed. {CHECK_RATE} and the electrodes."
        )


def too_few_beats(cause: str) -> SignalQualityError:
    return SignalQualityError(
        f"too few beats: {cause}; {MIN_BEATS} are needed. {CHECK_RATE}, or use a longer recording."
    )


def shows_heartbeat(measures: EcgLikeness) -> bool:
    """Beats stand out from what is between them, resemble each other and return to the baseline."""
    min_contrast, min_likeness = OF_MANY_LEADS if len(measures.contrast) > 2 else OF_FEW_LEADS
    heights = np.ptp(measures.shape, axis=1)
    fast = measures.count >= LONG_RUN and is_restless(measures)
    return bool(
        (median(measures.contrast, upper=True) >= min_contrast or fast)
        and measures.overall_likeness >= min_likeness
        and heights.max() >= FLAT_MV
        and (np.abs(measures.shape[:, -1]) < RETURN_SHARE * heights).any()
    )


def is_restless(measures: EcgLikeness) -> bool:
    """Whether it repeats as a fast heart does, whose complexes need not stand out."""
    return bool(repeating_rows(measures).mean() >= 0.5 and measures.pitch < NARROW_HZ)


def buried_beats(measures: EcgLikeness, rows: np.ndarray) -> np.ndarray:
    """Peaks that do not stand out from the second around them, as in a burst of noise."""
    contrast = median(measures.local_contrast[rows].T, upper=True)
    buried = contrast < BURIED_CONTRAST
    # Next to such a peak, a doubtful one is noise too.
    buried = (np.convolve(buried, [1, 1, 1], "same") > 0) & (contrast < DOUBTFUL_CONTRAST)
    # Where that would leave next to nothing of a rhythm that repeats, the heart is fast instead.
    return buried & (np.count_nonzero(~buried) >= FEW_BEATS or not is_restless(measures))


def has_room(peaks: np.ndarray, record: Record) -> np.ndarray:
    """Whether each peak's whole beat lies inside `record`."""
    before, after = SAMPLES_BEFORE * record.fs / BEAT_FS, SAMPLES_AFTER * record.fs / BEAT_FS
    return (peaks >= before) & (peaks < record.signal.shape[1] - 1 - after)


def is_crackle(measures: EcgLikeness, irregularity: float) -> bool:
    """Crackle comes at random times and is narrower than most complexes.

    So is some atrial fibrillation, but its beats are all alike.
    """
    unlike = (measures.unevenness >= 0.25) | (measures.overall_likeness <= 0.9)
    return (measures.pitch > _SPIKE_HZ) & ((irregularity > 0.6) | (unlike & (irregularity > 0.2)))


def check_heart_rate(record: Record, intervals: np.ndarray, measures: EcgLikeness) -> list[str]:
    """`intervals` are those between the beats, in samples."""
    short, usual, long = np.sort(intervals)[np.array([1, 2, 3]) * len(intervals) // 4]
    pitch = measures.pitch
    if is_crackle(measures, (long - short) / usual):
        raise NoHeartbeat
    bpm = 60 * record.fs / usual
    rate = f"{bpm:.0f} a minute at {record.fs:g} Hz"
    advice = "Check the sampling rate that the file states" if record.fs_stated else CHECK_RATE
    if not POSSIBLE_BPM[0] <= bpm <= POSSIBLE_BPM[1]:
        raise SignalQualityError(f"the heart rate would be {rate}. {advice}.")
    # A stated rate is seldom wrong, so it is doubted only if rate and shape are both unusual.
    slow, fast = _USUAL_BPM if record.fs_stated else (_SLOW_BPM, _FAST_BPM)
    if bpm > fast and pitch > NARROW_HZ:
        return [f"Unusual heart rate: {rate}, with very narrow complexes. {advice}."]
    if bpm < slow and pitch < _WIDE_HZ:
        return [f"Unusual heart rate: {rate}, with very wide complexes. {advice}."]
    if not (record.fs_stated or _USUAL_BPM[0] <= bpm <= _USUAL_BPM[1]):
        return [f"Unusual heart rate: {rate}. {advice}."]
    return []
