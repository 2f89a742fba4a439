"""A checkpoint of format 1 does not say which network it holds, but the run around it does."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from mi_dl.errors import UsageError
from mi_dl.models.network import SIDE_HEAD, NetworkSettings
from mi_dl.training.checkpoints import describe_network, network_weights
from mi_dl.training.run_folder import Run


def upgraded_checkpoint(path: Path, checkpoint: Mapping[str, Any]) -> Mapping[str, Any]:
    if "network" in checkpoint:
        return checkpoint
    folder = path.absolute().parent
    run = Run(folder.parent.parent)
    stages = [stage for stage in run.stages if stage.name == folder.name] if run.exists else []
    if not (stages and isinstance(run.config.model, NetworkSettings)):
        raise UsageError(
            f"{path}: does not say which network it holds. Leave it in its run folder, or build "
            "the network and pass it as network=..."
        )
    weights = network_weights(checkpoint)
    shape = run.config.network_shape(stages[0], weights.get("mean", torch.empty(0)).tolist())
    shape = replace(shape, side=len(weights.get(f"{SIDE_HEAD}0.bias", ())))
    with torch.device("meta"):
        return {**checkpoint, "network": describe_network(run.config.model.build(shape))}
