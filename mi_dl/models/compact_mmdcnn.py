"""The MMDCNN's convolutions with batch normalization, under a small dense part."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import Any, ClassVar

from torch import Tensor, nn

from mi_dl.errors import UsageError
from mi_dl.models.layers import in_fast_layout, levelled
from mi_dl.models.mmdcnn import convolved_length
from mi_dl.models.network import Network, NetworkSettings, NetworkShape


@dataclass(frozen=True)
class CompactMMDCNNSettings(NetworkSettings):
    """This network has the MMDCNN's convolutions, batch normalization and small dense layers.

    Args:
        dense: These are the widths of the hidden dense layers that follow the convolutions.
        dropout: This is the probability of dropout before each hidden dense layer.
    """

    name: ClassVar[str] = "mmdcnn-compact"
    has_side_head: ClassVar[bool] = True

    dense: tuple[int, ...] = (128, 128)
    dropout: float = 0.1

    def __post_init__(self) -> None:
        if min(self.dense, default=1) < 1 or not 0 <= self.dropout < 1:
            raise UsageError(
                "model.dense must hold widths of 1 or more, and model.dropout be in [0, 1), not "
                f"{self}."
            )

    def build(self, shape: NetworkShape) -> Network:
        return CompactMMDCNN(
            shape.inputs,
            shape.classes,
            n_side=shape.side,
            n_covariates=shape.covariates,
            **asdict(self),
        )


def _convolution(before: int, after: int, kernel: int, pool_stride: int = 0) -> list[nn.Module]:
    pooling = [nn.MaxPool2d((1, 3), (1, pool_stride))] if pool_stride else []
    weights = nn.Conv2d(before, after, (1, kernel), bias=False)
    return [weights, *pooling, nn.BatchNorm2d(after), nn.ReLU()]


class CompactMMDCNN(Network):
    """A smaller MMDCNN, with batch normalization and narrow dense layers.

    It maps a batch of beats, (batch, channels, time) in mV, to logits of (batch, n_classes). Each
    channel is first baseline-corrected by the mean of its PQ segment. So the time axis must span
    one beat, from 250 ms before the R peak to 400 ms after it.

    Args:
        input_shape: The (channels, time) of one sample, as `BeatDataModule.input_shape` gives it.
        n_classes: The number of classes, each of which gets one logit.
        n_side: The number of outputs of the auxiliary tasks, as `BeatDataModule.n_side` gives it.
            With 0 the network has no auxiliary head.
        n_covariates: The number of covariates (age, sex or both). If it is above 0, call the
            network as `network(inputs, covariates)`, with covariates of (batch, n_covariates).
        **settings: `dense` holds the widths of the hidden dense layers, and `dropout` is the
            probability of dropout before each. The settings reference gives their defaults, under
            the model `mmdcnn-compact`.

    Raises:
        UsageError: If `input_shape` is not (channels, time), its time axis is too short for the
            convolutions, or a setting is out of range.

    Examples:
        >>> import torch, mi_dl
        >>> network = mi_dl.models.CompactMMDCNN((15, 651), n_classes=6).eval()
        >>> inputs = torch.zeros(2, 15, 651)
        >>> network(inputs).shape
        torch.Size([2, 6])
        >>> network.embed(inputs).shape
        torch.Size([2, 128])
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
        own = CompactMMDCNNSettings(**settings)
        super().__init__(input_shape, 2, n_classes=n_classes, n_side=n_side, **asdict(own))
        channels, time = input_shape
        # The higher modes are far weaker than the first.
        self.scaling = nn.BatchNorm2d(channels, affine=False)
        self.convolutions = nn.Sequential(
            *_convolution(channels, 20, 5, pool_stride=3),
            *_convolution(20, 60, 5, pool_stride=5),
            *_convolution(60, 120, 5),
            *_convolution(120, 120, 7),
        )
        widths = (120 * convolved_length(time), *own.dense)
        self.dense = nn.Sequential()
        for before, after in pairwise(widths):
            weights = nn.Linear(before, after, bias=False)
            self.dense.extend([nn.Dropout(own.dropout), weights, nn.BatchNorm1d(after), nn.ReLU()])
        self.embedding_size = widths[-1]
        self.head = nn.Linear(widths[-1], n_classes)
        self.side_head = nn.Linear(widths[-1], n_side) if n_side else None
        self._take_covariates(n_covariates)

    def embed(self, inputs: Tensor) -> Tensor:
        """Map (batch, channels, time) to the last hidden layer, of (batch, embedding_size)."""
        maps = self.convolutions(in_fast_layout(self.scaling(levelled(inputs)[:, :, None])))
        return self.dense(maps.permute(0, 2, 3, 1).flatten(1))
