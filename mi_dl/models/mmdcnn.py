"""The multichannel multiscale CNN of Karhade et al. 2021, with the authors' layer sizes."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from mi_dl.errors import UsageError
from mi_dl.models.network import Network, NetworkSettings, NetworkShape


@dataclass(frozen=True)
class MMDCNNSettings(NetworkSettings):
    """This is the multichannel multiscale deep convolutional neural network (MMDCNN).

    It has the four convolutions and the layer sizes of Karhade et al. 2021.

    Args:
        dense: These are the widths of the hidden dense layers that follow the convolutions.
    """

    name: ClassVar[str] = "mmdcnn"
    has_side_head: ClassVar[bool] = True
    takes_strips: ClassVar[bool] = True

    dense: tuple[int, ...] = (2000, 700, 50)

    def __post_init__(self) -> None:
        if min(self.dense, default=1) < 1:
            raise UsageError(f"model.dense must hold widths of 1 or more, not {self.dense}.")

    def build(self, shape: NetworkShape) -> Network:
        return MMDCNN(
            shape.inputs,
            shape.classes,
            n_side=shape.side,
            n_covariates=shape.covariates,
            **asdict(self),
        )


def convolved_length(time: int) -> int:
    """What the paper's convolutions and pooling leave of so many samples."""
    if (steps := ((time - 4) // 3 - 7) // 5 + 1 - 10) < 1:
        raise UsageError(f"mmdcnn needs longer beats than {time} samples. Lower features.step.")
    return steps


class MMDCNN(Network):
    """The multichannel multiscale deep convolutional neural network of Karhade et al. 2021.

    It maps a batch of (batch, channels, time) to logits of (batch, n_classes), through four
    convolutions and then dense layers. In the paper the channels are five MVMD modes of each of the
    leads X, Y and Z, and a beat has 651 samples.

    Args:
        input_shape: The (channels, time) of one sample, as `BeatDataModule.input_shape` gives it.
        n_classes: The number of classes, each of which gets one logit.
        n_side: The number of outputs of the auxiliary tasks, as `BeatDataModule.n_side` gives it.
            With 0 the network has no auxiliary head.
        n_covariates: The number of covariates (age, sex or both). If it is above 0, call the
            network as `network(inputs, covariates)`, with covariates of (batch, n_covariates).
        **settings: The one setting is `dense`, the widths of the hidden dense layers. By default
            they are the paper's (2000, 700, 50).

    Raises:
        UsageError: If `input_shape` is not (channels, time), its time axis is too short for the
            convolutions, or a width is below 1.

    Examples:
        >>> import torch, mi_dl
        >>> network = mi_dl.models.MMDCNN((15, 651), n_classes=2, dense=(32,)).eval()
        >>> inputs = torch.zeros(2, 15, 651)
        >>> network(inputs).shape
        torch.Size([2, 2])
        >>> network.embed(inputs).shape
        torch.Size([2, 32])
    """

    def __init__(
        self,
        input_shape: Sequence[int],
        n_classes: int,
        *,
        n_side: int = 0,
        n_covariates: int = 0,
        **settings: Any,
    ) -> None:
        own = MMDCNNSettings(**settings)
        super().__init__(input_shape, 2, n_classes=n_classes, n_side=n_side, **asdict(own))
        channels, time = input_shape
        # The convolutions are 2-D of height 1, because only those have a channels-last layout,
        # which is the fast one for bfloat16 on both CPUs and GPUs.
        # ReLU and max-pooling commute, so pooling first gives the paper's result for less work.
        self.convolutions = nn.Sequential(
            nn.Conv2d(channels, 20, (1, 5)),
            nn.MaxPool2d((1, 3), (1, 3)),
            nn.ReLU(),
            nn.Conv2d(20, 60, (1, 5)),
            nn.MaxPool2d((1, 3), (1, 5)),
            nn.ReLU(),
            nn.Conv2d(60, 120, (1, 5)),
            nn.Conv2d(120, 120, (1, 7)),
        )
        widths = (120 * convolved_length(time), *own.dense)
        self.dense = nn.Sequential()
        for before, after in pairwise(widths):
            self.dense.extend([nn.Linear(before, after), nn.ReLU()])
        self.embedding_size = widths[-1]
        self.head = nn.Linear(widths[-1], n_classes)
        self.side_head = nn.Linear(widths[-1], n_side) if n_side else None
        self._take_covariates(n_covariates)

    def embed(self, inputs: Tensor) -> Tensor:
        """Map (batch, channels, time) to the last hidden layer, of (batch, embedding_size)."""
        maps = self.convolutions(inputs[:, :, None].contiguous(memory_format=torch.channels_last))
        return self.dense(maps.permute(0, 2, 3, 1).flatten(1))
