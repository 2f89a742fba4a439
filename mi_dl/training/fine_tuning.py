"""Start from the weights of a pretrained model, an exported one, or a run's."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import nn

from mi_dl.config.loading import flatten, preset_names
from mi_dl.config.settings import Config
from mi_dl.errors import StorageError, UsageError
from mi_dl.inference.bundle import Bundle, find_model
from mi_dl.models.network import COVARIATE_LAYERS, SIDE_HEAD, NetworkSettings
from mi_dl.models.registry import MODELS
from mi_dl.targets.calibration import Calibration
from mi_dl.targets.infarction import MI
from mi_dl.targets.kinds import MULTICLASS
from mi_dl.targets.stages import JOINT, Stage
from mi_dl.targets.target import Target, reported
from mi_dl.training.fitted_stage import FittedNetwork
from mi_dl.training.probed_calibration import probed_calibrations
from mi_dl.training.stored_networks import Weights, exported_columns, exported_stages

# These do not change what a weight means.
_FREE = (
    "features.exact",
    "model.dropout",
    "model.weights",
    "model.weights_into",
    "preprocess.frank",
    "preprocess.max_beats",
    "preprocess.beats",
    "preprocess.any_leads",
)
# In logits: a new class is at first rarely predicted, but can be learned in a few steps.
_NEW_CLASS_HANDICAP = 2.0

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class StartingPoint:
    """The model of `trainer.init_from`, if any, with its stages and their weights by name.

    `retains` is `trainer.retain`: what the new data cannot teach is then kept from it.
    `columns` are the features that each stage takes, if it takes features.
    """

    source: Bundle | None = None
    stages: Mapping[str, Stage] = field(default_factory=dict)
    weights: Mapping[str, Weights] = field(default_factory=dict)
    retains: bool = False
    columns: Mapping[str, list[int]] = field(default_factory=dict)

    @property
    def seen(self) -> np.ndarray:
        """The hashes of the records and patients that it was trained on."""
        return self.source.seen if self.source else np.empty(0, "<u8")

    @property
    def seen_by(self) -> str:
        return self.source.description.seen_by if self.source else "files"

    @property
    def kept_targets(self) -> list[Target]:
        return reported(self.source.description.outputs) if self.source and self.retains else []

    @cached_property
    def calibrations(self) -> Mapping[str, Calibration]:
        assert self.source is not None
        stored = self.source.description.calibrations
        if all(own.scale.size for own in stored.values()):
            return stored
        return probed_calibrations(self.source, joint=JOINT in self.stages)

    def with_classes_of(self, config: Config, stages: Sequence[Stage]) -> "StartingPoint":
        """As if its multiclass stages had the classes of these, where they share several.

        So six sites are kept among ten. Without `retains` such a head starts anew.
        """
        own, weights = dict(self.stages), dict(self.weights)
        for stage in (stage for stage in stages if stage.name in own and self.retains):
            old, new = own[stage.name].target, stage.target
            shared = set(old.classes) & set(new.classes)
            if self.has_head_of(stage):
                continue
            if not (old.kind is new.kind is MULTICLASS and len(shared) > 1):
                logger.warning("%s has other classes now, so its last layer starts anew.", new.name)
                continue
            assert isinstance(config.model, NetworkSettings)
            shape = config.network_shape(own[stage.name], self.columns.get(stage.name))
            heads = config.model.head_names(config.model.build(shape), shape)
            weights[stage.name] = _with_head_for(new, old, weights[stage.name], heads)
            own[stage.name] = replace(own[stage.name], target=new)
            logger.info("%s keeps the %d classes that the model knows.", stage.name, len(shared))
        return replace(self, stages=own, weights=weights)

    def kept_findings(self, stage: Stage) -> list[str]:
        own = self.stages.get(stage.name) if self.retains else None
        return [name for _, name in own.heads.logit_names] if own else []

    def source_of(self, stage: Stage, config: Config) -> Stage | None:
        """Its stage of the same name; for a new target, its first stage."""
        if stage.name in self.stages or not self.stages:
            return self.stages.get(stage.name)
        # A localizer that the model lacks has always started anew.
        if stage.conditional and (config.trainer.warm_start or stage.target.is_built_in):
            return None
        return next(iter(self.stages.values()))

    def columns_for(self, stage: Stage, config: Config) -> list[int] | None:
        source = self.source_of(stage, config)
        return self.columns.get(source.name) if source else None

    def has_head_of(self, stage: Stage) -> bool:
        """Whether it has this stage, with the same classes."""
        if (own := self.stages.get(stage.name)) is None:
            return False
        return (own.target.kind, own.target.classes) == (stage.target.kind, stage.target.classes)

    def network(self, config: Config, stage: Stage, device: str) -> FittedNetwork:
        """One of its `stages`, as it was exported."""
        assert isinstance(config.model, NetworkSettings)
        columns = self.columns.get(stage.name)
        network = config.model.build(config.network_shape(stage, columns))
        weights = self.weights[stage.name]
        load_weights(network, weights, (COVARIATE_LAYERS,), config.trainer.init_from)
        return FittedNetwork(config, stage, network, columns, device)


def _with_head_for(new: Target, old: Target, weights: Weights, heads: Sequence[str]) -> Weights:
    """A class that is new gets the mean of the others' weights, and a bias below theirs."""
    changed = dict(weights)
    for key, rows in weights.items():
        if key.startswith(tuple(heads)) and not key.startswith(SIDE_HEAD):
            known = dict(zip(old.classes, rows, strict=False))
            fresh = rows.mean(dim=0) - _NEW_CLASS_HANDICAP * (rows.ndim == 1)
            changed[key] = torch.stack([known.get(name, fresh) for name in new.classes])
    return changed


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
    theirs["transforms"] = list(description.transforms)
    # Our networks can be given covariates that they were trained without.
    if description.covariates or not (config.tensor_shape and config.model.name in MODELS):
        theirs["data.covariates"] = list(description.covariates)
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
    # Its functions are imported only once they have proved to be those that the config names.
    source = Bundle(find_model(config.trainer.init_from), trust_code=True)
    _check_fit(source, config)
    _ = source.feature_set
    stages, weights = exported_stages(source)
    both_of_mi = MI.name in config.targets and MI in source.description.outputs
    if both_of_mi and (JOINT in stages) != (config.stages == "single"):
        raise UsageError(f"{source.folder}: has another number of stages. Set --stages to match.")
    return StartingPoint(
        source, stages, weights, config.trainer.retain, exported_columns(source, stages)
    )


def tuned_name(name: str, start: Bundle) -> str:
    """A fine-tuned model must not pass for its preset or for the model that it started from."""
    return f"{name}-tuned" if name in (*preset_names(), start.description.method) else name
