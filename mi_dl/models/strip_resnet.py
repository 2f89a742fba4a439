"""`resnet1d_wang` of the PTB-XL benchmark (Strodthoff et al. 2021), for whole strips."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from mi_dl.argument_checks import check_count, check_range
from mi_dl.errors import UsageError
from mi_dl.models.layers import MeanAndMax, convolution, in_fast_layout
from mi_dl.models.network import Network, NetworkSettings, NetworkShape

_HIDDEN = 128


@dataclass(frozen=True)
class StripResNetSettings(NetworkSettings):
    """This is `resnet1d_wang` of the PTB-XL benchmark (Strodthoff et al. 2021), for whole strips.

    Args:
        width: Every convolution has this many channels.
        crop: The network sees this many samples at once, so 250 are 2.5 s at 100 Hz. It trains on
            one random crop of each strip, and predicts the mean logits of crops that overlap by
            half.
        dropout: This is the probability of dropout before the output layer. Half of it applies
            before the hidden dense layer.
    """

    name: ClassVar[str] = "strip-resnet"
    has_side_head: ClassVar[bool] = True
    takes_strips: ClassVar[bool] = True

    width: int = 128
    crop: int = 250
    dropout: float = 0.5

    def __post_init__(self) -> None:
        check_count("model.width", self.width, 1)
        check_count("model.crop", self.crop, 8)
        check_range("model.dropout", self.dropout, 0, 0.99)

    def build(self, shape: NetworkShape) -> Network:
        return StripResNet(
            shape.inputs,
            shape.classes,
            n_side=shape.side,
            n_covariates=shape.covariates,
            **asdict(self),
        )


class _Block(nn.Module):
    def __init__(self, width: int, stride: int) -> None:
        super().__init__()
        self.first = convolution(width, width, 5, stride)
        self.second = convolution(width, width, 3)
        self.shortcut = convolution(width, width, 1, stride) if stride > 1 else nn.Identity()

    def forward(self, maps: Tensor) -> Tensor:
        return (self.second(self.first(maps).relu_()) + self.shortcut(maps)).relu_()


class StripResNet(Network):
    """(batch, leads, time) -> (batch, classes).

    It trains on one random crop of each strip, and else takes the mean of the logits of
    half-overlapping crops. The benchmark also scales the input by the training set's mean and SD,
    which the batch normalisation after the first convolution makes needless.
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
        own = StripResNetSettings(**settings)
        super().__init__(input_shape, 2, n_classes=n_classes, n_side=n_side, **asdict(own))
        leads, time = input_shape
        if own.crop > time:
            raise UsageError(f"model.crop is {own.crop} samples, but a strip has only {time}.")
        self._crop, self._starts = own.crop, range(0, time - own.crop + 1, own.crop // 2)
        self.layers = nn.Sequential(
            convolution(leads, own.width, 7),
            nn.ReLU(inplace=True),
            *(_Block(own.width, stride) for stride in (1, 2, 2)),
            MeanAndMax(),
            nn.BatchNorm1d(2 * own.width),
            nn.Dropout(own.dropout / 2),
            nn.Linear(2 * own.width, _HIDDEN),
            nn.ReLU(),
            nn.BatchNorm1d(_HIDDEN),
            nn.Dropout(own.dropout),
        )
        self.embedding_size = _HIDDEN
        self.head = nn.Linear(_HIDDEN, n_classes)
        self.side_head = nn.Linear(_HIDDEN, n_side) if n_side else None
        self._take_covariates(n_covariates)

    def _random_crops(self, strips: Tensor) -> Tensor:
        batch, leads, time = strips.shape
        starts = torch.randint(time - self._crop + 1, (batch, 1, 1), device=strips.device)
        samples = starts + torch.arange(self._crop, device=strips.device)
        return strips.gather(2, samples.expand(-1, leads, -1))

    def embed(self, inputs: Tensor) -> Tensor:
        if self.training:
            return self.layers(in_fast_layout(self._random_crops(inputs)[:, :, None]))
        crops = torch.stack([inputs[..., at : at + self._crop] for at in self._starts], dim=1)
        each = self.layers(in_fast_layout(crops.flatten(0, 1)[:, :, None]))
        return each.unflatten(0, (-1, len(self._starts))).mean(dim=1)
