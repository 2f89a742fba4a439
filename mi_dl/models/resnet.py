"""A small ensemble of residual networks over one aligned beat in mV."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from mi_dl.errors import UsageError
from mi_dl.models.layers import MeanAndMax, convolution, in_fast_layout, in_safe_layout, levelled
from mi_dl.models.network import Network, NetworkSettings, NetworkShape

# Keeps a nearly flat lead from being scaled up into noise.
_SMALL_MILLIVOLTS = 0.1
_LEAD_HIDDEN, _LEAD_FEATURES, _HIDDEN = 16, 12, 128


class _Block(nn.Module):
    """Halves the time axis."""

    def __init__(self, before: int, after: int, kernel: int) -> None:
        super().__init__()
        self.first = convolution(before, after, kernel, stride=2)
        self.second = convolution(after, after, kernel)
        self.shortcut = convolution(before, after, 1, stride=2)

    def forward(self, maps: Tensor) -> Tensor:
        return (self.second(self.first(maps).relu()) + self.shortcut(maps)).relu()


class _LeadEncoder(nn.Module):
    """(batch, leads, bands, time) -> (batch, channels, 1, time / 2); all leads share filters.

    A Q wave looks the same in every lead and matters by its size relative to that lead's R wave,
    so each lead is seen both in mV and scaled to its own peak.
    """

    def __init__(self, leads: int, bands: int, extra_leads: int) -> None:
        super().__init__()
        self.directions = None
        if extra_leads:
            self.directions = nn.Parameter(functional.normalize(torch.randn(extra_leads, leads)))
        self.filters = nn.Sequential(
            *(convolution(2 * bands, _LEAD_HIDDEN, 7, stride=2), nn.ReLU()),
            *(convolution(_LEAD_HIDDEN, _LEAD_FEATURES, 3), nn.ReLU()),
        )

    def forward(self, leads: Tensor) -> Tensor:
        if self.directions is not None:
            extra = (self.directions @ leads.flatten(2)).unflatten(2, leads.shape[2:])
            leads = torch.cat([leads, extra], dim=1)
        peak = leads.sum(dim=2, keepdim=True).abs().amax(dim=3, keepdim=True)
        both = torch.cat([leads, 0.5 * leads / (peak + _SMALL_MILLIVOLTS)], dim=2)
        maps = self.filters(in_fast_layout(both.transpose(1, 2)))
        return in_safe_layout(maps.permute(0, 3, 2, 1).flatten(2).transpose(1, 2)[:, :, None])


def _member(leads: int, bands: int, settings: "ResNetSettings") -> nn.Sequential:
    widths, channels = settings.widths, (leads + settings.extra_leads) * _LEAD_FEATURES
    layers = nn.Sequential(_LeadEncoder(leads, bands, settings.extra_leads))
    layers.extend([convolution(channels, widths[0], 1), nn.ReLU()])
    layers.extend(_Block(before, after, settings.kernel) for before, after in pairwise(widths))
    layers.extend([MeanAndMax(), nn.Dropout(settings.dropout)])
    return layers.extend([nn.Linear(2 * widths[-1], _HIDDEN), nn.ReLU()])


class ResNet(Network):
    """(batch, leads x bands, time) -> (batch, classes), the mean of the members' logits.

    Args:
        bands: how many neighbouring channels belong to one lead.
        n_side: how many labels the side task has.
        settings: those of `ResNetSettings`.
    """

    head: nn.ModuleList

    def __init__(
        self,
        input_shape: Sequence[int],
        n_classes: int,
        *,
        bands: int = 1,
        n_side: int = 0,
        n_covariates: int = 0,
        **settings: Any,
    ) -> None:
        own = ResNetSettings(**settings)
        sizes = {"n_classes": n_classes, "bands": bands, "n_side": n_side}
        super().__init__(input_shape, 2, **sizes, **asdict(own))
        channels, _ = input_shape
        leads = channels // bands
        self._leads_and_bands = leads, bands
        members = range(own.members)
        self.embedding_size = own.members * _HIDDEN
        self.members = nn.ModuleList(_member(leads, bands, own) for _ in members)
        self.head = nn.ModuleList(nn.Linear(_HIDDEN, n_classes) for _ in members)
        self.side_head = nn.ModuleList(nn.Linear(_HIDDEN, n_side) for _ in members if n_side)
        self._take_covariates(n_covariates, own.members)

    def _embeddings(self, inputs: Tensor) -> list[Tensor]:
        leads = levelled(inputs).unflatten(1, self._leads_and_bands)
        return [member(leads) for member in self.members]

    def embed(self, inputs: Tensor) -> Tensor:
        """The members' embeddings, side by side."""
        return torch.cat(self._embeddings(inputs), dim=1)

    def _before_heads(self, inputs: Tensor, covariates: Sequence[Tensor]) -> list[Tensor]:
        each = enumerate(self._embeddings(inputs))
        return [self._with_covariates(one, covariates, member) for member, one in each]

    def member_logits(self, inputs: Tensor, *covariates: Tensor) -> tuple[Tensor, Tensor | None]:
        embeddings = self._before_heads(inputs, covariates)
        side = _apply_each(self.side_head, embeddings) if self.side_head else None
        return _apply_each(self.head, embeddings), side

    def logits(self, inputs: Tensor, *covariates: Tensor) -> Tensor:
        return _apply_each(self.head, self._before_heads(inputs, covariates)).mean(dim=1)


def _apply_each(heads: nn.ModuleList, embeddings: list[Tensor]) -> Tensor:
    return torch.stack([head(one) for head, one in zip(heads, embeddings, strict=True)], dim=1)


@dataclass(frozen=True)
class ResNetSettings(NetworkSettings):
    """Residual networks that are trained side by side and averaged.

    Args:
        widths: Channels where the leads meet, then of each residual block.
        kernel: An odd length, in samples.
        members: How many networks.
        extra_leads: Learned combinations of the leads, which give a VCG the views that it lacks.
    """

    name: ClassVar[str] = "resnet"
    has_side_head: ClassVar[bool] = True

    widths: tuple[int, ...] = (64, 64, 96)
    kernel: int = 5
    dropout: float = 0.2
    members: int = 1
    extra_leads: int = 0

    def __post_init__(self) -> None:
        sizes = (min(self.widths, default=0), self.kernel, self.members, self.extra_leads + 1)
        if min(sizes) < 1 or self.kernel % 2 == 0 or not 0 <= self.dropout < 1:
            raise UsageError(
                "model.widths and model.members must be 1 or more, model.extra_leads 0 or more, "
                f"model.kernel odd and model.dropout in [0, 1), not {self}."
            )

    def build(self, shape: NetworkShape) -> Network:
        return ResNet(
            shape.inputs,
            shape.classes,
            bands=shape.bands,
            n_side=shape.side,
            n_covariates=shape.covariates,
            **asdict(self),
        )
