"""Scale each sample by its own statistics, so that nothing is fitted to the data."""

from torch import Tensor, nn

from mi_dl.errors import UsageError

# In mV. A smaller spread is that of a flat lead, which must not be scaled up into noise.
_LEAST_SPREAD = 1e-4


def _axes(inputs: Tensor, by_lead: bool) -> list[int]:
    return list(range(2 if by_lead else 1, inputs.ndim))


def _checked(by_lead: bool) -> bool:
    if not isinstance(by_lead, bool):
        raise UsageError(f"by_lead must be true or false, not {by_lead!r}.")
    return by_lead


class ZScore(nn.Module):
    """Give each sample a mean of 0 and a standard deviation of 1.

    It maps a batch of (batch, channels, time) in mV to a batch of the same shape without units.
    Each sample is scaled by its own statistics, so nothing is fitted to the data. A flat lead
    becomes 0.

    Args:
        by_lead: If true, each channel is scaled by itself. If false, one mean and one standard
            deviation are taken over all channels, so the leads keep their relative sizes.

    Raises:
        UsageError: If `by_lead` is not a boolean.

    Examples:
        >>> import torch, mi_dl
        >>> mi_dl.transforms.ZScore()(torch.tensor([[[1.0, 3.0]]]))
        tensor([[[-1.,  1.]]])
    """

    def __init__(self, by_lead: bool = True) -> None:
        super().__init__()
        self.by_lead = _checked(by_lead)

    def forward(self, inputs: Tensor) -> Tensor:
        axes = _axes(inputs, self.by_lead)
        centred = inputs - inputs.mean(axes, keepdim=True)
        spread = centred.square().mean(axes, keepdim=True).sqrt()
        return centred / spread.clamp(min=_LEAST_SPREAD) * (spread >= _LEAST_SPREAD)


class MinMax(nn.Module):
    """Scale each sample to span the range from `low` to `high`.

    It maps a batch of (batch, channels, time) in mV to a batch of the same shape without units.
    Each sample is scaled by its own extremes, so nothing is fitted to the data. A flat lead gets
    the middle of the range.

    Args:
        low: What the smallest value becomes.
        high: What the largest value becomes.
        by_lead: If true, each channel is scaled by itself. If false, all channels are scaled
            together, so the leads keep their relative sizes.

    Raises:
        UsageError: If `low` is not below `high`, or `by_lead` is not a boolean.

    Examples:
        >>> import torch, mi_dl
        >>> mi_dl.transforms.MinMax()(torch.tensor([[[0.0, 1.0, 4.0]]]))
        tensor([[[-1.0000, -0.5000,  1.0000]]])
    """

    def __init__(self, low: float = -1.0, high: float = 1.0, by_lead: bool = True) -> None:
        super().__init__()
        if not low < high:
            raise UsageError(f"low must be below high, not {low} and {high}.")
        self.low, self.high, self.by_lead = float(low), float(high), _checked(by_lead)

    def forward(self, inputs: Tensor) -> Tensor:
        axes = _axes(inputs, self.by_lead)
        least, most = inputs.amin(axes, keepdim=True), inputs.amax(axes, keepdim=True)
        from_middle = (inputs - (least + most) / 2) / (most - least).clamp(min=_LEAST_SPREAD)
        return (self.low + self.high) / 2 + (self.high - self.low) * from_middle
