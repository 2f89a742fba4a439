"""Start from the weights of a shipped model, an exported one, or a run's."""

from dataclasses import asdict, dataclass, field

import numpy as np
import torch
from torch import nn

from mi_dl.batches.targets import class_names
from mi_dl.batches.task import network_shape
from mi_dl.config.loading import flatten, preset_names
from mi_dl.config.settings import Config
from mi_dl.errors import StorageError, UsageError
from mi_dl.features.base import Stage
from mi_dl.inference.bundle import Bundle, find_model
from mi_dl.models.network import Network, NetworkSettings, WithSideLogits
from mi_dl.training.fitted_stage import FittedNetwork
from mi_dl.training.stored_networks import Weights, exported_weights

# These do not change what a weight means.
_FREE = (
    "features.exact",
    "model.dropout",
    "preprocess.frank",
    "preprocess.max_beats",
    "preprocess.beats",
    "preprocess.any_leads",
)


@dataclass(frozen=True, eq=False)
class StartingPoint:
    """Weights by stage, the hashes of the records and patients they have seen, their outputs."""

    weights: dict[str, dict[str, torch.Tensor]] = field(default_factory=dict)
    seen: np.ndarray = field(default_factory=lambda: np.empty(0, "<u8"))
    sites: tuple[str, ...] = ()
    findings: tuple[str, ...] = ()
    seen_by: str = "files"
    source: Bundle | None = None

    def network(self, config: Config, stage: Stage, device: str) -> FittedNetwork:
        """As it was exported. The first stage's logits end with those of the findings."""
        assert isinstance(config.model, NetworkSettings)
        side = 0 if stage == "localization" else len(self.findings)
        shape = network_shape(config, 0, len(class_names(stage, self.sites)), side)
        network = config.model.build(shape)
        load_weights(network, self.weights[stage], (), config.trainer.init_from)
        if side and isinstance(network, Network):
            network = WithSideLogits(network)
        return FittedNetwork(network, shape.inputs, None, device)


def load_weights(
    network: nn.Module, weights: Weights, optional: tuple[str, ...], origin: object
) -> None:
    """Only those whose names start as in `optional` may be missing, and stay as they are."""
    for name, parameter in network.named_parameters():
        spared = name not in weights and name.startswith(optional)
        if not spared and (name not in weights or weights[name].shape != parameter.shape):
            raise StorageError(
                f"{origin}: has no fitting weight {name}. Start from a model as `mi-dl export` "
                "wrote it."
            )
    network.load_state_dict(weights, strict=False)


def _check_fit(source: Bundle, config: Config) -> None:
    description, own = source.description, config.to_dict()
    preprocess = asdict(description.preprocessing) | {
        "leads": list(description.preprocessing.leads)
    }
    if config.preprocess.lowpass_hz is None:
        del preprocess["lowpass_hz"]  # then the new data's sampling rate decides
    theirs = flatten(
        {"preprocess": preprocess, "features": description.features, "model": description.model}
    )
    ours = flatten(own)
    differences = [
        f"{key} is {value} there and {ours.get(key)} here"
        for key, value in theirs.items()
        if value != ours.get(key) and key not in _FREE
    ]
    if differences:
        raise UsageError(
            f"{source.folder}: cannot be fine-tuned with this config: {'; '.join(differences)}. "
            f"Use the config it was trained with ({description.method})."
        )


def starting_point(config: Config) -> StartingPoint:
    if config.trainer.init_from is None:
        return StartingPoint()
    source = Bundle(find_model(config.trainer.init_from))
    _check_fit(source, config)
    weights = exported_weights(source)
    if ("joint" in weights) != (config.stages == "single"):
        raise UsageError(f"{source.folder}: has another number of stages. Set --stages to match.")
    about = source.description
    return StartingPoint(weights, source.seen, about.sites, about.findings, about.seen_by, source)


def tuned_name(name: str, start: Bundle) -> str:
    """A fine-tuned model must not pass for its preset or for the model that it started from."""
    return f"{name}-tuned" if name in (*preset_names(), start.description.method) else name
