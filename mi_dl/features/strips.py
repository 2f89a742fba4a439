"""Whole strips: a recording cut into consecutive pieces of one length."""

from typing import Any

import numpy as np

from mi_dl.dsp.beats import BEAT_FS
from mi_dl.dsp.filters import filter_and_resample
from mi_dl.errors import SignalQualityError

# A machine's "ten seconds" may be a few samples fewer.
_LACKING_SECONDS = 0.05
# A shorter tail holds no beat of its own.
_NOTABLE_TAIL_SECONDS = 1.0


def whole_strips(samples: Any, seconds: float) -> Any:
    """How many fit into so many samples at BEAT_FS. record.onnx runs this too."""
    return (samples + round(_LACKING_SECONDS * BEAT_FS)) // round(seconds * BEAT_FS)


def unused_tail(samples: int, seconds: float) -> str | None:
    duration = samples / BEAT_FS
    if (tail := duration - whole_strips(samples, seconds) * seconds) < _NOTABLE_TAIL_SECONDS:
        return None
    return (
        f"The last {tail:.1f} s of {duration:.1f} s are not scored, since this model takes whole "
        f"strips of {seconds:g} s. Use --start to score another stretch."
    )


def strip_starts(
    name: str, samples: int, peaks: np.ndarray, seconds: float, most: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The start in seconds of each strip that holds one of the usable `peaks`, and those peaks.

    `samples` and `peaks` are at BEAT_FS.
    """
    duration = samples / BEAT_FS
    whole = whole_strips(samples, seconds)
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
