"""A small ensemble of residual networks over one aligned beat in mV."""

from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

import torch
from torch import Tensor, nn

from mi_dl.dsp.beats import BEAT_LENGTH, SAMPLES_BEFORE
from mi_dl.errors import UsageError
from mi_dl.models.network import Network, NetworkSettings

# The PQ segment, in ms from the R peak: the level that Q waves and ST shifts are read against.
_PQ_SEGMENT = (-88, -56)
_HIDDEN = 128


def _convolution(before: int, after: int, kernel: int, stride: int = 1) -> nn.Sequential:
    # 2-D of height 1, for the channels-last layout that bfloat16 is fast in.
    return nn.Sequential(
        nn.Conv2d(before, after, (1, kernel), (1, stride), (0, kernel // 2), bias=False),
        nn.BatchNorm2d(after),
    )


class _Block(nn.Module):
    """Halves the time axis."""

    def __init__(self, before: int, after: int, kernel: int) -> None:
        super().__init__()
        self.first = _convolution(before, after, kernel, stride=2)
        self.second = _convolution(after, after, kernel)
        self.shortcut = _convolution(before, after, 1, stride=2)

    def forward(self, maps: Tensor) -> Tensor:
        return (self.second(self.first(maps).relu()) + self.shortcut(maps)).relu()


class _MeanAndMax(nn.Module):
    def forward(self, maps: Tensor) -> Tensor:
        return torch.cat([maps.mean(dim=(2, 3)), maps.amax(dim=(2, 3))], dim=1)


def _member(channels: int, settings: "Resnet") -> nn.Sequential:
    widths = settings.widths
    layers = nn.Sequential(_convolution(channels, widths[0], settings.kernel), nn.ReLU())
    for before, after in pairwise(widths):
        layers.append(_Block(before, after, settings.kernel))
    layers.extend([_MeanAndMax(), nn.Dropout(settings.dropout)])
    return layers.extend([nn.Linear(2 * widths[-1], _HIDDEN), nn.ReLU()])


class ResnetNetwork(Network):
    """(batch, channels, time) -> (batch, classes), the mean of the members' logits."""

    def __init__(
        self, channels: int, time: int, n_classes: int, n_side: int, settings: "Resnet"
    ) -> None:
        super().__init__()
        start, stop = (round((SAMPLES_BEFORE + ms) * time / BEAT_LENGTH) for ms in _PQ_SEGMENT)
        self._pq_segment = slice(start, max(stop, start + 1))
        members = range(settings.members)
        self.members = nn.ModuleList(_member(channels, settings) for _ in members)
        self.head = nn.ModuleList(nn.Linear(_HIDDEN, n_classes) for _ in members)
        self.side_head = nn.ModuleList(nn.Linear(_HIDDEN, n_side) for _ in members if n_side)

    def _embeddings(self, inputs: Tensor) -> list[Tensor]:
        levelled = inputs - inputs[..., self._pq_segment].mean(dim=-1, keepdim=True)
        maps = levelled[:, :, None].contiguous(memory_format=torch.channels_last)
        return [member(maps) for member in self.members]

    def member_logits(self, inputs: Tensor) -> tuple[Tensor, Tensor | None]:
        embeddings = self._embeddings(inputs)
        side = _apply_each(self.side_head, embeddings) if self.side_head else None
        return _apply_each(self.head, embeddings), side

    def forward(self, inputs: Tensor) -> Tensor:
        return _apply_each(self.head, self._embeddings(inputs)).mean(dim=1)


def _apply_each(heads: nn.ModuleList, embeddings: list[Tensor]) -> Tensor:
    return torch.stack([head(one) for head, one in zip(heads, embeddings, strict=True)], dim=1)


@dataclass(frozen=True)
class Resnet(NetworkSettings):
    """Residual networks that are trained side by side and averaged.

    Args:
        widths: Channels of the stem, then of each residual block.
        kernel: An odd length, in samples.
        members: How many networks.
    """

    name: ClassVar[str] = "resnet"

    widths: tuple[int, ...] = (32, 48, 64, 96)
    kernel: int = 5
    dropout: float = 0.2
    members: int = 1

    def __post_init__(self) -> None:
        sizes = (min(self.widths, default=0), self.kernel, self.members)
        if min(sizes) < 1 or self.kernel % 2 == 0 or not 0 <= self.dropout < 1:
            raise UsageError(
                "model.widths and model.members must be 1 or more, model.kernel odd and "
                f"model.dropout in [0, 1), not {self}."
            )

    def build(self, input_shape: tuple[int, ...], n_classes: int, n_side: int) -> Network:
        channels, time = input_shape
        return ResnetNetwork(channels, time, n_classes, n_side, self)
