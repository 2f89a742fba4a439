"""The coarse wavelet sub-bands of each lead, at full length.

The transform is linear, so a band is two thin matrices: beat to coefficients, and back. That runs
alike on a CPU, on a GPU and in ONNX.
"""

from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from mi_dl.dsp.beats import BEAT_LENGTH
from mi_dl.errors import UsageError
from mi_dl.features.base import BeatTensor

if TYPE_CHECKING:
    from torch import Tensor

    from mi_dl.graphs.values import Value


@cache
def _band_matrices(wavelet: str, levels: int, keep: int) -> list[tuple[np.ndarray, np.ndarray]]:
    import pywt

    from mi_dl.dsp.wavelets import wavelet_levels

    approximations, details = wavelet_levels(np.eye(BEAT_LENGTH), wavelet, levels)
    analyses = [approximations[-1], *reversed(details)]
    matrices = []
    for band, analysis in enumerate(analyses[:keep]):
        count = analysis.shape[1]
        impulses = [np.zeros((count, other.shape[1])) for other in analyses]
        impulses[band] = np.eye(count)
        synthesis = pywt.waverec(impulses, wavelet, mode="symmetric")[:, :BEAT_LENGTH]
        matrices.append((analysis.astype(np.float32), synthesis.astype(np.float32)))
    return matrices


@dataclass(frozen=True)
class WaveletBands(BeatTensor):
    """A discrete wavelet transform splits each lead of a beat into frequency bands.

    Each band is rebuilt at full length, and is one channel. By default the bands are the
    approximation A6 and the details D6, D5 and D4, in that order.

    Args:
        wavelet: The transform uses the wavelet that has this name in PyWavelets.
        levels: The transform has this many levels, from 1 to 9.
        keep_bands: The model receives this many bands, counted from the lowest frequencies.
    """

    name: ClassVar[str] = "wavelet"

    wavelet: str = "bior4.4"
    levels: int = 6
    keep_bands: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (1 <= self.levels <= 9 and 1 <= self.keep_bands <= self.levels + 1):
            raise UsageError(
                "features.levels must be from 1 to 9 and features.keep_bands from 1 to levels + 1, "
                f"not {self.levels} and {self.keep_bands}."
            )

    @property
    def bands(self) -> int:
        return self.keep_bands

    @property
    def _matrices(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return _band_matrices(self.wavelet, self.levels, self.keep_bands)

    def split(self, beats: np.ndarray) -> np.ndarray:
        return np.stack([beats @ down @ up for down, up in self._matrices], axis=2)

    def split_tensor(self, beats: "Tensor") -> "Tensor":
        import torch

        from mi_dl.dsp.precision import full_float32

        # The bands are cached under a key that knows nothing of a caller's TF32 or autocast.
        device = beats.device.type if torch.amp.is_autocast_available(beats.device.type) else "cpu"
        with full_float32(), torch.autocast(device, enabled=False):
            bands = [
                beats @ beats.new_tensor(down) @ beats.new_tensor(up) for down, up in self._matrices
            ]
        return torch.stack(bands, dim=2)

    def split_in_graph(self, beats: "Value") -> "Value":
        from mi_dl.graphs.values import concatenate

        rows = beats[:, :, None]
        return concatenate([rows @ down @ up for down, up in self._matrices], axis=2)
