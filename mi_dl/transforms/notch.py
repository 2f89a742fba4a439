"""A notch filter that is one convolution, since ONNX has no recursive filter."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from mi_dl.argument_checks import check_positive
from mi_dl.errors import UsageError


class Notch(nn.Module):
    """Remove one frequency, such as mains hum, without shifting any wave in time.

    It maps a batch of (batch, channels, time) to a batch of the same shape and units. The hum
    around each point in time is estimated in a Hann window and subtracted.

    Args:
        fs: The sampling rate of the inputs, in Hz. In a config's `transforms`, leave it out,
            because it is filled in for you.
        hz: The frequency to remove, in Hz.
        width_hz: The width, in Hz, of the band in which more than half of the amplitude is removed.

    Raises:
        UsageError: If `width_hz` is not positive, or `hz` does not lie between `width_hz` and
            `fs / 2 - width_hz`.

    Examples:
        >>> import torch, mi_dl
        >>> hum = torch.sin(2 * torch.pi * 50 * torch.arange(5000) / 500).reshape(1, 1, -1)
        >>> bool(mi_dl.transforms.Notch(fs=500, hz=50)(hum).abs().max() < 0.02)
        True
    """

    window: Tensor
    kernel: Tensor

    def __init__(self, fs: float, hz: float = 50.0, width_hz: float = 2.0) -> None:
        super().__init__()
        check_positive("width_hz", width_hz)
        if not width_hz < hz < fs / 2 - width_hz:
            raise UsageError(
                f"A notch at {hz:g} Hz, {width_hz:g} Hz wide, does not fit below half of the "
                f"sampling rate of {fs:g} Hz. Raise the rate, or leave the notch out."
            )
        self.fs, self._reach = fs, round(fs / width_hz)
        lags = torch.arange(-self._reach, self._reach + 1, dtype=torch.float64)
        window = torch.cos(math.pi / 2 * lags / self._reach).square()
        kernel = 2 * window * torch.cos(2 * math.pi * hz / fs * lags)
        self.register_buffer("window", window.float().reshape(1, 1, -1))
        self.register_buffer("kernel", kernel.float().reshape(1, 1, -1))

    def forward(self, inputs: Tensor) -> Tensor:
        rows = inputs.reshape(-1, 1, inputs.shape[-1])
        # An offset would meet the padding as a step, which holds every frequency.
        centred = rows - rows.mean(dim=-1, keepdim=True)
        hum = functional.conv1d(centred, self.kernel.to(rows.dtype), padding=self._reach)
        # Near the ends, only a part of the window lies over the signal.
        ones = rows.new_ones(1, 1, inputs.shape[-1])
        covered = functional.conv1d(ones, self.window.to(rows.dtype), padding=self._reach)
        return inputs - (hum / covered).reshape(inputs.shape)
