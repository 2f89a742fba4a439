"""What the preprocessing and the representation together make of a network's input."""

from collections.abc import Sequence

from mi_dl.dsp.beats import SAMPLES_BEFORE
from mi_dl.features.base import BeatTensor
from mi_dl.features.preprocessing import Preprocessing


def tensor_shape(preprocessing: Preprocessing, tensor: BeatTensor) -> tuple[int, int]:
    """(channels, time)."""
    leads = len(preprocessing.leads)
    if preprocessing.beats == "strip":
        return leads, preprocessing.strip_length
    return tensor.shape(leads)


def time_axis(preprocessing: Preprocessing, tensor: BeatTensor) -> tuple[float, int]:
    """The rate in Hz, and the sample of the R peak or of a strip's middle."""
    if preprocessing.beats == "strip":
        return preprocessing.strip_fs, preprocessing.strip_length // 2
    return tensor.fs, SAMPLES_BEFORE // tensor.step


def bands_in(shape: Sequence[int], preprocessing: Preprocessing, tensor: BeatTensor) -> int:
    """Of inputs that transforms have given this `shape`. Other channels each count as a lead."""
    return tensor.bands if shape[0] == tensor_shape(preprocessing, tensor)[0] else 1
