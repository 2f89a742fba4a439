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
    """An ensemble of small residual networks that read one beat.

    It maps a batch of beats, (batch, leads x bands, time) in mV, to logits of (batch, n_classes),
    which are the mean over the members of the ensemble. Each channel is first baseline-corrected by
    the mean of its PQ segment. So the time axis must span one beat, from 250 ms before the R peak
    to 400 ms after it, at any sampling rate.

    Args:
        input_shape: The (channels, time) of one sample, as `BeatDataModule.input_shape` gives it.
        n_classes: The number of classes, each of which gets one logit.
        bands: How many neighbouring channels belong to one lead. It is 1 for the waveform, and the
            number of modes or bands for MVMD or wavelet inputs.
        n_side: The number of outputs of the auxiliary tasks, as `BeatDataModule.n_side` gives it.
            With 0 the network has no auxiliary head.
        n_covariates: The number of covariates (age, sex or both). If it is above 0, call the
            network as `network(inputs, covariates)`, with covariates of (batch, n_covariates).
        **settings: `widths`, `kernel`, `dropout`, `members` and `extra_leads`. The settings
            reference describes them, under the model `resnet`.

    Raises:
        UsageError: If `input_shape` is not (channels, time), or a setting is out of range.

    Examples:
        >>> import torch, mi_dl
        >>> network = mi_dl.models.ResNet((12, 82), n_classes=2, members=2).eval()
        >>> inputs = torch.zeros(4, 12, 82)
        >>> network(inputs).shape
        torch.Size([4, 2])
        >>> network.embed(inputs).shape
        torch.Size([4, 256])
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
        """Return the features that the output layers see, for instance to cluster beats.

        Args:
            inputs: A batch of beats, (batch, channels, time) in mV.

        Returns:
            The embeddings, of (batch, embedding_size). Each member of the ensemble gives 128
            columns. Covariates have no part in them.
        """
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
    """This is an ensemble of small residual networks that read one beat.

    Args:
        widths: The first number is how many channels there are where the leads are merged. Each
            further number adds a residual block with that many channels, which halves the time
            axis.
        kernel: The convolutions of the residual blocks have this length, which must be odd.
        dropout: This is the probability of dropout between the pooling and the hidden dense layer.
        members: This many networks are trained side by side, and their logits are averaged.
        extra_leads: The network learns this many linear combinations of the leads, and treats them
            as further leads. They give a vectorcardiogram the views of the heart that its three
            leads lack.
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
