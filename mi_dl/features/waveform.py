"""The beat itself."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from mi_dl.features.base import BeatTensor

if TYPE_CHECKING:
    from torch import Tensor

    from mi_dl.graphs.values import Value


@dataclass(frozen=True)
class Waveform(BeatTensor):
    """The model receives the filtered signal itself, with one channel for each lead."""

    name: ClassVar[str] = "waveform"

    @property
    def bands(self) -> int:
        return 1

    def split(self, beats: np.ndarray) -> np.ndarray:
        return beats[:, :, None]

    def split_tensor(self, beats: "Tensor") -> "Tensor":
        return beats[:, :, None]

    def split_in_graph(self, beats: "Value") -> "Value":
        return beats[:, :, None]
