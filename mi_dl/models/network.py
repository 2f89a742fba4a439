"""What our networks have in common, and what training needs from a network's settings."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from mi_dl.errors import UsageError
from mi_dl.models.covariate_layer import CovariateLayer

SIDE_HEAD, COVARIATE_LAYERS = "side_head.", "covariate_layers."


class InnerLogits(NamedTuple):
    """What a network returned, and the (batch, members, logits) of its heads behind that."""

    returned: Tensor
    members: Tensor
    side: Tensor | None


class Network(nn.Module):
    """Maps a batch of inputs to logits (batch, classes).

    The layer for the classes is called `head`, and that for auxiliary targets `side_head`.
    All other weights can be carried from one stage or task to another.

    Attributes:
        arguments: what the network was made with, as plain data, so a checkpoint can rebuild it.
        embedding_size: the width of `embed`'s result.
    """

    head: nn.Module
    embedding_size: int
    listener: list[InnerLogits] | None = None

    def __init__(self, input_shape: Sequence[int], axes: int, **arguments: Any) -> None:
        super().__init__()
        if len(input_shape) != axes:
            expected = "(features,)" if axes == 1 else "(channels, time)"
            raise UsageError(
                f"{type(self).__name__} takes an input_shape of {expected}, not {input_shape}."
            )
        given = {"input_shape": input_shape, **arguments}
        self.arguments = {name: _plain(value) for name, value in given.items()}

    def _take_covariates(self, n_covariates: int, members: int = 1) -> None:
        """Call it last, so that the other layers start alike with and without covariates."""
        if n_covariates:
            self.arguments["n_covariates"] = int(n_covariates)
            width = self.embedding_size // members
            layers = (CovariateLayer(width, n_covariates) for _ in range(members))
            self.covariate_layers = nn.ModuleList(layers)

    def _with_covariates(self, embedding: Tensor, given: Sequence[Tensor], member: int) -> Tensor:
        if bool(given) != ("n_covariates" in self.arguments):
            raise UsageError(
                f"This {type(self).__name__} takes {'no ' * bool(given)}covariates. Build it with "
                "n_covariates=data.n_covariates, and pass batch.covariates if that is above 0."
            )
        return self.covariate_layers[member](embedding, *given) if given else embedding

    def embed(self, inputs: Tensor) -> Tensor:
        """Return the features that the output layer sees, of (batch, embedding_size)."""
        raise NotImplementedError

    def logits(self, inputs: Tensor, *covariates: Tensor) -> Tensor:
        return self.head(self._with_covariates(self.embed(inputs), covariates, 0))

    def member_logits(self, inputs: Tensor, *covariates: Tensor) -> tuple[Tensor, Tensor | None]:
        """(batch, members, classes), and the same for any auxiliary task."""
        embedding = self._with_covariates(self.embed(inputs), covariates, 0)
        side_head = getattr(self, "side_head", None)
        side = side_head(embedding)[:, None] if side_head else None
        return self.head(embedding)[:, None], side

    def forward(self, inputs: Tensor, covariates: Tensor | None = None) -> Tensor:
        """Return the logits, of (batch, classes).

        Args:
            inputs: A batch of samples, each of the network's `input_shape`.
            covariates: Age in years, sex as 0 for female and 1 for male, or both, of (batch,
                n_covariates). Give them only if the network was built with `n_covariates`.
        """
        given = () if covariates is None else (covariates,)
        if self.listener is None:
            return self.logits(inputs, *given)
        members, side = self.member_logits(inputs, *given)
        logits = members.mean(dim=1)
        # A copy, since a wrapper may change the result in place.
        self.listener.append(InnerLogits(logits.clone(), members, side))
        return logits


def _networks_in(module: nn.Module) -> list[Network]:
    if isinstance(module, Network):
        return [module]
    return [network for child in module.children() for network in _networks_in(child)]


@contextmanager
def listening_to(module: nn.Module) -> Iterator[list[InnerLogits]]:
    """Collect the inner logits of each pass through one of our networks, however it is wrapped."""
    networks, heard = _networks_in(module), list[InnerLogits]()
    for network in networks:
        network.listener = heard
    try:
        yield heard
    finally:
        for network in networks:
            network.listener = None


class WithSideLogits(nn.Module):
    """A network's logits, followed by those of its auxiliary head."""

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network

    def forward(self, inputs: Tensor, covariates: Tensor | None = None) -> Tensor:
        given = () if covariates is None else (covariates,)
        logits, side = self.network.member_logits(inputs, *given)
        return (logits if side is None else torch.cat([logits, side], dim=-1)).mean(dim=1)


def _plain(value: Any) -> Any:
    """NumPy's numbers would keep a checkpoint from loading without pickle."""
    if hasattr(value, "tolist"):
        return value.tolist()
    return [_plain(item) for item in value] if isinstance(value, Sequence) else value


@dataclass(frozen=True)
class NetworkShape:
    """What the data decides about a network.

    Attributes:
        inputs: (channels, time) or (features,).
        bands: how many neighbouring channels belong to one lead.
        side: how many logits the auxiliary targets have.
        covariates: the width of its second input, or 0 if it has none.
    """

    inputs: tuple[int, ...]
    classes: int
    bands: int = 1
    side: int = 0
    covariates: int = 0

    def trial_inputs(self, batch: int) -> tuple[Tensor, ...]:
        """Arguments for its forward pass. They use up none of the caller's random numbers."""
        generator = torch.Generator()
        inputs = torch.randn(batch, *self.inputs, generator=generator)
        covariates = torch.rand(batch, self.covariates, generator=generator)
        return (inputs, covariates) if self.covariates else (inputs,)


class NetworkSettings(ABC):
    """A frozen dataclass whose fields are the settings under `model`."""

    name: ClassVar[str]
    takes_tensors: ClassVar[bool] = True
    takes_features: ClassVar[bool] = False
    takes_strips: ClassVar[bool] = False
    has_side_head: ClassVar[bool] = False

    @abstractmethod
    def build(self, shape: NetworkShape) -> nn.Module: ...

    def head_names(self, network: nn.Module, shape: NetworkShape) -> tuple[str, ...]:
        """How the names start of the weights that depend on the classes."""
        return "head.", SIDE_HEAD
