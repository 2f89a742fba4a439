"""What training needs from a network and from its settings."""

from abc import ABC, abstractmethod
from typing import ClassVar

from torch import Tensor, nn


class Network(nn.Module):
    """Maps a batch of inputs to logits (batch, classes).

    The layer that depends on the classes is called `head`, and that of the side task `side_head`.
    All other weights can be carried from one stage or task to another.
    """

    def member_logits(self, inputs: Tensor) -> tuple[Tensor, Tensor | None]:
        """For training: (batch, members, classes), and the same for any side task."""
        return self(inputs)[:, None], None

    def adapt(self, training_inputs: Tensor) -> None:
        """Learn what is not learned by gradient, such as a scaler, from training rows."""


class NetworkSettings(ABC):
    """A frozen dataclass whose fields are the settings under `model`."""

    name: ClassVar[str]
    takes_tensors: ClassVar[bool] = True

    @abstractmethod
    def build(self, input_shape: tuple[int, ...], n_classes: int, n_side: int) -> Network:
        """`n_side` counts the labels of the side task.

        `input_shape` is (features,), or (leads, bands, time) for a network that takes tensors,
        which then come with the first two axes merged.
        """
