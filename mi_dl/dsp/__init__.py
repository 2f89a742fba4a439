"""Signal processing: arrays in, arrays out, time on the last axis."""

from typing import TYPE_CHECKING

from mi_dl.dsp.r_peaks import detect_r_peaks

if TYPE_CHECKING:
    from mi_dl.dsp.modes import mvmd

__all__ = ["detect_r_peaks", "mvmd"]


def __getattr__(name: str) -> object:
    """A cold prediction has no need of `mvmd`."""
    if name != "mvmd":
        raise AttributeError(f"module 'mi_dl.dsp' has no attribute '{name}'")
    from mi_dl.dsp.modes import mvmd

    return mvmd


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
