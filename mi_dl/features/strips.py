"""Whole strips: a recording cut into consecutive pieces of one length."""

import numpy as np

from mi_dl.dsp.beats import BEAT_FS
from mi_dl.dsp.filters import filter_and_resample
from mi_dl.errors import SignalQualityError

# A machine's "ten seconds" may be a few samples fewer.
_LACKING_SECONDS = 0.05


def strip_starts(
    name: str, samples: int, peaks: np.ndarray, seconds: float, most: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The start in seconds of each strip that holds one of the usable `peaks`, and those peaks.

    `samples` and `peaks` are at BEAT_FS.
    """
    duration = samples / BEAT_FS
    whole = int((duration + _LACKING_SECONDS) / seconds)
    if whole == 0:
        raise SignalQualityError.about(
            name,
            "shorter than a strip",
            f"too short. It holds {duration:.3g} s of ECG, and this model takes strips of "
            f"{seconds:g} s. Record for longer, or use a model of beats, such as the default one.",
        )
    strip_of_peak = (peaks / BEAT_FS / seconds).astype(int)
    kept = np.unique(strip_of_peak[strip_of_peak < whole])[:most]
    if len(kept) == 0:
        raise SignalQualityError.about(
            name,
            "no whole strip",
            f"no whole strip of {seconds:g} s holds a usable beat. Choose another stretch "
            "with --start, or use a model of beats, such as the default one.",
        )
    return kept * seconds, peaks[np.isin(strip_of_peak, kept)]


def cut_strips(signal: np.ndarray, starts: np.ndarray, length: int, fs: float) -> np.ndarray:
    """(leads, time) at BEAT_FS -> (strips, leads, length) at `fs`."""
    samples = np.rint(starts * fs).astype(int)[:, None] + np.arange(length)
    strips = filter_and_resample(signal, BEAT_FS, fs).take(samples, axis=1, mode="clip")
    return np.ascontiguousarray(strips.swapaxes(0, 1))
