"""A multilayer perceptron over handcrafted features, with its scaler inside."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from mi_dl.errors import UsageError
from mi_dl.models.network import Network, NetworkSettings, NetworkShape

# Energies and eigenvalues have tails so long that one beat could otherwise swamp a batch.
_MAX_DEVIATIONS = 6.0


@dataclass(frozen=True)
class MLPSettings(NetworkSettings):
    """A multilayer perceptron learns from handcrafted features.

    It standardizes the features with a scaler that is fitted on the training set and stored inside
    the network.

    Args:
        hidden: These are the widths of the hidden layers.
        dropout: This is the probability of dropout after each hidden layer.
    """

    name: ClassVar[str] = "mlp"
    takes_tensors: ClassVar[bool] = False
    takes_features: ClassVar[bool] = True
    has_side_head: ClassVar[bool] = True

    hidden: tuple[int, ...] = (128, 64)
    dropout: float = 0.2

    def __post_init__(self) -> None:
        if min(self.hidden, default=1) < 1 or not 0 <= self.dropout < 1:
            raise UsageError(
                "model.hidden must hold widths of 1 or more and model.dropout lie in [0, 1), "
                f"not {self.hidden} and {self.dropout}."
            )

    def build(self, shape: NetworkShape) -> Network:
        return MLP(shape.inputs, shape.classes, n_side=shape.side, **asdict(self))


class MLP(Network):
    """A multilayer perceptron for handcrafted features, with its scaler inside.

    It maps a batch of (batch, features) to logits of (batch, n_classes). Each feature is
    standardized, and then clipped to six standard deviations. `StageModule` fits the scaler by
    itself. In a training loop of your own, call `fit_scaler` first.

    Args:
        input_shape: The (features,) of one sample, as `BeatDataModule.input_shape` gives it.
        n_classes: The number of classes, each of which gets one logit.
        n_side: The number of outputs of the auxiliary tasks, as `BeatDataModule.n_side` gives it.
            With 0 the network has no auxiliary head.
        **settings: `hidden` holds the widths of the hidden layers, and `dropout` is the probability
            of dropout after each. The settings reference gives their defaults, under the model
            `mlp`.

    Raises:
        UsageError: If `input_shape` is not (features,), or a setting is out of range.

    Examples:
        >>> import torch, mi_dl
        >>> network = mi_dl.models.MLP((36,), n_classes=2, hidden=(16,))
        >>> features = torch.randn(100, 36)
        >>> network.fit_scaler(features)
        >>> network(features).shape
        torch.Size([100, 2])
        >>> network.embed(features).shape
        torch.Size([100, 16])
    """

    mean: Tensor
    spread: Tensor

    def __init__(
        self, input_shape: Sequence[int], n_classes: int, *, n_side: int = 0, **settings: Any
    ) -> None:
        own = MLPSettings(**settings)
        super().__init__(input_shape, 1, n_classes=n_classes, n_side=n_side, **asdict(own))
        (features,) = input_shape
        self.register_buffer("mean", torch.zeros(features))
        self.register_buffer("spread", torch.ones(features))
        widths = (features, *own.hidden)
        self.hidden = nn.Sequential()
        for before, after in pairwise(widths):
            self.hidden.extend([nn.Linear(before, after), nn.ReLU(), nn.Dropout(own.dropout)])
        self.embedding_size = widths[-1]
        self.head = nn.Linear(widths[-1], n_classes)
        self.side_head = nn.Linear(widths[-1], n_side) if n_side else None

    @property
    def has_scaler(self) -> bool:
        return bool(self.mean.any() or (self.spread != 1).any())

    def fit_scaler(self, training_inputs: Tensor) -> None:
        """Store each feature's mean and standard deviation, by which later inputs are scaled.

        Args:
            training_inputs: The unscaled features of the training set, of (samples, features).
        """
        spread, mean = torch.std_mean(training_inputs.double(), dim=0, correction=0)
        self.mean.copy_(mean.float())
        self.spread.copy_(torch.where(spread > 1e-30, spread, 1.0).float())

    def embed(self, inputs: Tensor) -> Tensor:
        """Map unscaled (batch, features) to the last hidden layer, of (batch, embedding_size)."""
        scaled = ((inputs - self.mean) / self.spread).clamp(-_MAX_DEVIATIONS, _MAX_DEVIATIONS)
        return self.hidden(scaled)
