"""The copies of a signal that all measures read."""

from functools import cached_property
from typing import Any

import numpy as np

from mi_dl.dsp.arrays import blocks, contiguous, short_blocks
from mi_dl.dsp.filters import spectrum_of
from mi_dl.dsp.r_peaks import detector_bands

_SLOW_FS = 100.0
# Time goes in chunks of about 110 ms.
CHUNK = 11
FLAT_MV = 0.02


def flat_rows(signal: np.ndarray) -> np.ndarray:
    return ~(np.fmax.reduce(signal, axis=1) - np.fmin.reduce(signal, axis=1) >= FLAT_MV)


class SignalCopies:
    """Of a (leads, time) `signal` without gaps. Every other array has the leads on its last axis.

    Attributes:
        slow: the signal at about 100 Hz, with `factor` samples in each of its own.
        smooth: four times `slow` below some 30 Hz, less a sample at both ends.
        slope: about 8 to 30 Hz, less two samples at both ends: no wander, and little mains hum.
        steepness: the largest slope of each chunk.
        beats: what has been found in it, by the leads that voted.
    """

    def __init__(self, signal: np.ndarray, fs: float) -> None:
        self.signal, self.fs = signal, fs
        self.factor = factor = max(round(fs / _SLOW_FS), 1)
        self.flat = flat_rows(signal)
        slow = signal
        if factor > 1:
            # onnxruntime is forty times slower with a vector in place of this column.
            means = blocks(signal, factor) @ np.full((factor, 1), 1 / factor, np.float32)
            slow = means.reshape(signal.shape[0], -1)
        self.slow = slow = contiguous(slow.T)
        self.smooth = slow[:-2] + 2 * slow[1:-1] + slow[2:]
        self.slope = self.smooth[2:] - self.smooth[:-2]
        self.steepness = self.steepest(CHUNK)
        self.spectrum = spectrum_of(signal, fs)
        self.beats: dict[bytes, Any] = {}

    def steepest(self, width: int) -> np.ndarray:
        return short_blocks(np.abs(self.slope), width).max(axis=0)

    @cached_property
    def bands(self) -> tuple[np.ndarray, np.ndarray]:
        return detector_bands(self.spectrum)
