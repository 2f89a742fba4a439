"""Signal processing: arrays in, arrays out, time on the last axis."""

from mi_dl.dsp.modes import mvmd
from mi_dl.dsp.r_peaks import detect_r_peaks

__all__ = ["detect_r_peaks", "mvmd"]
