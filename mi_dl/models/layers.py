"""Layers that our networks share. Their maps are (batch, channels, 1, time)."""

import torch
from torch import Tensor, nn

from mi_dl.dsp.beats import BEAT_LENGTH, SAMPLES_BEFORE

# The PQ segment, in ms from the R peak: the level that Q waves and ST shifts are read against.
_PQ_SEGMENT = (-88, -56)
# There, BatchNorm's backward pass is wrong on channels-last input (PyTorch issue 175189).
_NO_CHANNELS_LAST = ("mps",)


def in_safe_layout(maps: Tensor) -> Tensor:
    if maps.device.type in _NO_CHANNELS_LAST:
        return maps.clone(memory_format=torch.contiguous_format)
    return maps


def in_fast_layout(maps: Tensor) -> Tensor:
    return in_safe_layout(maps.contiguous(memory_format=torch.channels_last))


def levelled(beats: Tensor) -> Tensor:
    """Baseline-correct each channel of (..., time) by subtracting the mean of its PQ segment."""
    time = int(beats.shape[-1])
    start, stop = (round((SAMPLES_BEFORE + ms) * time / BEAT_LENGTH) for ms in _PQ_SEGMENT)
    return beats - beats[..., start : max(stop, start + 1)].mean(dim=-1, keepdim=True)


def convolution(before: int, after: int, kernel: int, stride: int = 1) -> nn.Sequential:
    # 2-D with a kernel of height 1, for the channels-last layout that bfloat16 is fast in.
    return nn.Sequential(
        nn.Conv2d(before, after, (1, kernel), (1, stride), (0, kernel // 2), bias=False),
        nn.BatchNorm2d(after),
    )


class MeanAndMax(nn.Module):
    def forward(self, maps: Tensor) -> Tensor:
        return torch.cat([maps.mean(dim=(2, 3)), maps.amax(dim=(2, 3))], dim=1)
