"""Start from the weights of a shipped model, an exported one, or a run's."""

from dataclasses import asdict, dataclass, field

import numpy as np
import torch

from mi_dl.config.loading import flatten
from mi_dl.config.settings import Config
from mi_dl.errors import UsageError
from mi_dl.inference.bundle import Bundle, find_model
from mi_dl.training.stored_networks import exported_weights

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
    return StartingPoint(weights, source.seen, about.sites, about.findings, about.seen_by)
