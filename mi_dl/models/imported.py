"""A user's own network, named by its import path."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import nn

from mi_dl.errors import UsageError
from mi_dl.import_paths import ClassPath, imported
from mi_dl.models.network import NetworkSettings, NetworkShape
from mi_dl.models.weight_files import load_pretrained


def check_logits(name: str, network: nn.Module, shape: NetworkShape, advice: str = "") -> None:
    """Leaves the network in eval mode."""
    inputs, *covariates = shape.trial_inputs(3)
    given = " and covariates of ".join(str(tuple(one.shape)) for one in (inputs, *covariates))
    contract = (
        f"It must map {given} to logits of {(len(inputs), shape.classes)}, "
        f"where the first axis is the batch.{advice}"
    )
    try:
        with torch.no_grad():
            logits = network.eval()(inputs, *covariates)
    except Exception as error:  # the network is the user's and may raise anything
        raise UsageError(f"{name} failed with {error!r}. {contract}") from error
    found = tuple(logits.shape) if isinstance(logits, torch.Tensor) else type(logits).__name__
    if found != (len(inputs), shape.classes):
        raise UsageError(f"{name} returned a result of {found}. {contract}")


def _ready_to_train(network: nn.Module) -> nn.Module:
    """A part whose weights are all frozen stays in eval mode, or its BatchNorm would drift."""
    for part in network.train().modules():
        trained = [parameter.requires_grad for parameter in part.parameters()]
        if trained and not any(trained):
            part.eval()
    return network


@dataclass(frozen=True)
class ImportedSettings(NetworkSettings):
    """Any `nn.Module` that maps a batch to logits of (batch, classes) can be the model.

    Each stage builds it as `Class(input_shape, n_classes, **init_args)`, where `input_shape` is
    (channels, time), or (features,) for handcrafted features. With `data.covariates`, the class
    also gets `n_covariates`, and the network is called as `network(inputs, covariates)`.

    Args:
        name: This is the import path of the class, such as `mylab.Net`. Its module must be
            installed or lie in the working folder.
        init_args: These are further arguments of the class, as in `--model.init_args.width 4`.
        weights: Each stage starts from the pretrained weights in this safetensors or PyTorch file.
            `trainer.init_from`, or `trainer.warm_start` for a later stage, takes the place of the
            file.
        weights_into: The weights are loaded into the part of the network that has this name, and
            all of that part's tensors must match. With null they are for the whole network, but
            layers whose size depends on the classes may stay new.
    """

    takes_features: ClassVar[bool] = True
    takes_strips: ClassVar[bool] = True

    name: str  # type: ignore[misc]
    init_args: dict[str, Any] = field(default_factory=dict)
    weights: str | None = None
    weights_into: str | None = None

    def __post_init__(self) -> None:
        if self.weights_into and not self.weights:
            raise UsageError("model.weights_into needs a file. Give it as model.weights.")

    def build(self, shape: NetworkShape) -> nn.Module:
        if hasattr(imported(self.name), "get_params"):
            raise UsageError(
                f"{self.name} is a classifier that scikit-learn does not ship, so it cannot be "
                "converted to ONNX. Name one as sklearn.module.Class, or a torch.nn.Module."
            )
        second_input = {"n_covariates": shape.covariates} if shape.covariates else {}
        arguments = self.init_args | second_input
        network = ClassPath(self.name, arguments).build(nn.Module, shape.inputs, shape.classes)
        # A first pass also gives lazy layers their weights.
        check_logits(self.name, network, shape)
        return _ready_to_train(network)

    def load_pretrained(self, network: nn.Module, shape: NetworkShape) -> str:
        """Return a sentence on what matched."""
        with torch.random.fork_rng(devices=[]):
            heads = self.head_names(network, shape)
        path = Path(str(self.weights)).expanduser()
        return load_pretrained(network, path, self.weights_into, heads)

    def head_names(self, network: nn.Module, shape: NetworkShape) -> tuple[str, ...]:
        """Its layers may have any names, so this sees which of them grow with one class more."""
        own = network.state_dict()
        other = self.build(replace(shape, classes=shape.classes + 1)).state_dict()
        return tuple(n for n in own if n not in other or own[n].shape != other[n].shape)
