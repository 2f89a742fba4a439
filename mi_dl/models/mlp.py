"""A multilayer perceptron over named features, with its scaler inside."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor, nn

from mi_dl.errors import UsageError
from mi_dl.models.network import Network, NetworkSettings

# Energies and eigenvalues have tails so long that one beat could otherwise swamp a batch.
_MAX_DEVIATIONS = 6.0


class MlpNetwork(Network):
    """(batch, features) -> (batch, classes)."""

    mean: Tensor
    spread: Tensor

    def __init__(self, features: int, n_classes: int, settings: "Mlp") -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(features))
        self.register_buffer("spread", torch.ones(features))
        widths = (features, *settings.hidden)
        self.hidden = nn.Sequential()
        for before, after in zip(widths, settings.hidden, strict=False):
            self.hidden.extend([nn.Linear(before, after), nn.ReLU(), nn.Dropout(settings.dropout)])
        self.head = nn.Linear(widths[-1], n_classes)

    def adapt(self, training_inputs: Tensor) -> None:
        spread, mean = torch.std_mean(training_inputs.double(), dim=0, correction=0)
        self.mean.copy_(mean)
        self.spread.copy_(torch.where(spread > 1e-30, spread, 1.0))

    def forward(self, inputs: Tensor) -> Tensor:
        scaled = ((inputs - self.mean) / self.spread).clamp(-_MAX_DEVIATIONS, _MAX_DEVIATIONS)
        return self.head(self.hidden(scaled))


@dataclass(frozen=True)
class Mlp(NetworkSettings):
    """`hidden` holds the widths of the hidden layers."""

    name: ClassVar[str] = "mlp"
    takes_tensors: ClassVar[bool] = False

    hidden: tuple[int, ...] = (128, 64)
    dropout: float = 0.2

    def __post_init__(self) -> None:
        if min(self.hidden, default=1) < 1 or not 0 <= self.dropout < 1:
            raise UsageError(
                "model.hidden must hold widths of 1 or more and model.dropout lie in [0, 1), "
                f"not {self.hidden} and {self.dropout}."
            )

    def build(self, input_shape: tuple[int, ...], n_classes: int, n_side: int) -> Network:
        return MlpNetwork(input_shape[0], n_classes, self)
