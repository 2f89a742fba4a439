"""What a representation must provide. Each is a frozen dataclass whose fields are its settings."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from mi_dl.dsp.beats import BEAT_FS, BEAT_LENGTH, SAMPLES_BEFORE
from mi_dl.errors import UsageError

if TYPE_CHECKING:
    from torch import Tensor

    from mi_dl.graphs.values import Value


@dataclass(frozen=True)
class FeatureRows:
    """`values` (samples, features) in finite float32, and the R peak (samples,) of each sample."""

    values: np.ndarray
    peaks: np.ndarray


class FeatureSet(ABC):
    """Handcrafted features, computed in Python both for training and for prediction."""

    name: ClassVar[str]

    @property
    def built_in(self) -> "FeatureSet":
        """The part that runs none of a user's code, and so can be cached."""
        return self

    @property
    def block(self) -> int:
        """How many consecutive samples share their detection features and so are never split."""
        return 1

    @abstractmethod
    def names(self, leads: Sequence[str]) -> list[str]:
        """Name every column. Raises UsageError when the method cannot work on these leads."""

    def columns(self, detects: bool, leads: Sequence[str]) -> list[int]:
        """The columns that a stage may use: one that `detects`, or one that comes after."""
        return list(range(len(self.names(leads))))

    @abstractmethod
    def extract(self, signal: np.ndarray, peaks: np.ndarray, leads: Sequence[str]) -> FeatureRows:
        """Describe the beats at `peaks` of a filtered, gap-free (leads, time) signal at BEAT_FS.

        Every peak has a whole window. A beat that cannot be described is left out, and the
        caller counts and reports it. The number of samples is a multiple of `block`.
        """


@dataclass(frozen=True)
class BeatTensor(ABC):
    """A (channels, time) tensor for each beat, which an exported model computes in its graph.

    Args:
        step: Only one in so many samples of the 1000 Hz beat is kept, always including the R peak.
            For example, 8 gives 125 Hz. The largest step is 20.
    """

    name: ClassVar[str]

    step: int = 1

    def __post_init__(self) -> None:
        if not 1 <= self.step <= 20:
            raise UsageError(f"features.step must be from 1 to 20, not {self.step}.")

    @property
    def samples(self) -> slice:
        return slice(SAMPLES_BEFORE % self.step, BEAT_LENGTH, self.step)

    @property
    def fs(self) -> float:
        return BEAT_FS / self.step

    @property
    @abstractmethod
    def bands(self) -> int:
        """How many channels a lead gives: channel = bands x lead + band."""

    @abstractmethod
    def split(self, beats: np.ndarray) -> np.ndarray:
        """(beats, leads, 651) -> (beats, leads, bands, 651), on the CPU."""

    @abstractmethod
    def split_tensor(self, beats: "Tensor") -> "Tensor":
        """The same on the tensor's device."""

    @abstractmethod
    def split_in_graph(self, beats: "Value") -> "Value":
        """The same in standard ONNX operators."""

    def shape(self, n_leads: int) -> tuple[int, int]:
        return n_leads * self.bands, len(range(BEAT_LENGTH)[self.samples])

    def transform(self, beats: np.ndarray, device: str = "cpu") -> np.ndarray:
        """(beats, leads, 651) -> (beats, channels, time)."""
        if device == "cpu":
            bands = self.split(beats)[..., self.samples]
        else:
            import torch

            on_device = torch.from_numpy(beats).to(device)
            bands = self.split_tensor(on_device)[..., self.samples].cpu().numpy()
        return bands.reshape(len(beats), *self.shape(beats.shape[1]))

    def transform_in_graph(self, beats: "Value", n_leads: int) -> "Value":
        bands = self.split_in_graph(beats)
        if self.step > 1:
            bands = bands[:, :, :, self.samples]
        return bands.reshape(0, *self.shape(n_leads))


Representation = BeatTensor | FeatureSet
