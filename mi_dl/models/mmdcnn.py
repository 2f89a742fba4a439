"""The multichannel multiscale CNN of Karhade et al. 2021, with the authors' layer sizes."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor, nn

from mi_dl.errors import UsageError
from mi_dl.models.network import Network, NetworkSettings


class MmdcnnNetwork(Network):
    """(batch, channels, time) -> (batch, classes).

    The convolutions are 2-D of height 1, because only those have a channels-last layout, which is
    the fast one for bfloat16 on both CPUs and GPUs.
    """

    def __init__(self, channels: int, time: int, n_classes: int, dense: tuple[int, ...]) -> None:
        super().__init__()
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
        steps = ((time - 4) // 3 - 7) // 5 + 1 - 10
        if steps < 1:
            raise UsageError(f"mmdcnn needs longer beats than {time} samples. Lower features.step.")
        widths = (120 * steps, *dense)
        self.dense = nn.Sequential()
        for before, after in zip(widths, dense, strict=False):
            self.dense.extend([nn.Linear(before, after), nn.ReLU()])
        self.head = nn.Linear(widths[-1], n_classes)

    def forward(self, inputs: Tensor) -> Tensor:
        maps = self.convolutions(inputs[:, :, None].contiguous(memory_format=torch.channels_last))
        return self.head(self.dense(maps.permute(0, 2, 3, 1).flatten(1)))


@dataclass(frozen=True)
class Mmdcnn(NetworkSettings):
    """`dense` holds the widths of the hidden dense layers."""

    name: ClassVar[str] = "mmdcnn"

    dense: tuple[int, ...] = (2000, 700, 50)

    def __post_init__(self) -> None:
        if min(self.dense, default=1) < 1:
            raise UsageError(f"model.dense must hold widths of 1 or more, not {self.dense}.")

    def build(self, input_shape: tuple[int, ...], n_classes: int, n_side: int) -> Network:
        leads, bands, time = input_shape
        return MmdcnnNetwork(leads * bands, time, n_classes, self.dense)
