"""A stage's network as its training begins: new, or from a model or from the stage before it."""

import logging
from collections.abc import Sequence

import torch
from torch import nn

from mi_dl.batches.auxiliary_heads import with_heads
from mi_dl.batches.stage_data import StageData
from mi_dl.errors import StorageError
from mi_dl.models.imported import ImportedSettings
from mi_dl.models.network import COVARIATE_LAYERS, SIDE_HEAD, NetworkSettings
from mi_dl.targets.infarction import SITE, SITE_TASK
from mi_dl.targets.stages import Heads, Stage
from mi_dl.training.checkpoints import network_weights, read_checkpoint
from mi_dl.training.fine_tuning import StartingPoint, load_weights
from mi_dl.training.run_folder import Run
from mi_dl.training.stored_networks import Weights, kept_checkpoint

logger = logging.getLogger(__name__)


def _without(weights: Weights, heads: Sequence[str]) -> Weights:
    return {name: value for name, value in weights.items() if not name.startswith(tuple(heads))}


@torch.no_grad()
def _carry_side_head(network: nn.Module, own: Heads, weights: Weights, theirs: Heads) -> None:
    """Each logit that both have."""
    shared = [name for name in own.logit_names if name in theirs.logit_names]
    for key, parameter in network.named_parameters():
        if shared and key.startswith(SIDE_HEAD):
            if len(weights.get(key, ())) != theirs.width:
                raise StorageError(f"The network to start from has no fitting weight {key}.")
            parameter[own.rows_of(shared)] = weights[key][theirs.rows_of(shared)]


@torch.no_grad()
def _silence_side_head(network: nn.Module) -> None:
    """Random rows would pull the trained layers about before they had learned anything."""
    for name, parameter in network.named_parameters():
        if name.startswith(SIDE_HEAD):
            parameter.zero_()


def _head_from_site_task(stage: Stage, weights: Weights, theirs: Heads) -> Weights:
    """The detector has learned the sites as an auxiliary task, and that layer becomes the head."""
    names = [(SITE_TASK, site) for site in stage.target.classes]
    if stage.target.name != SITE or not set(names) <= set(theirs.logit_names):
        return {}
    side = {key: rows for key, rows in weights.items() if key.startswith(SIDE_HEAD)}
    return {key.removeprefix("side_"): rows[theirs.rows_of(names)] for key, rows in side.items()}


def starting_network(
    data: StageData, model: NetworkSettings, start: StartingPoint, run: Run, resumes: bool
) -> nn.Module:
    """A stage that `resumes` gets its weights from its checkpoint, so needs no pretrained ones."""
    config, stage, shape = data.config, data.stage, data.network_shape
    network = model.build(shape)
    if source := start.source_of(stage, config):
        weights, heads = start.weights[source.name], model.head_names(network, shape)
        own_side = [SIDE_HEAD] * model.has_side_head
        kept = _without(weights, own_side if start.has_head_of(stage) else heads)
        load_weights(network, kept, (*heads, COVARIATE_LAYERS), config.trainer.init_from)
        if config.trainer.retain and model.has_side_head:
            _silence_side_head(network)
    elif stage.target.given and config.trainer.warm_start:
        parent = Stage(stage.target.given)
        source = with_heads(config, data.prepared, data.fold, parent, start.kept_findings(parent))
        weights = network_weights(read_checkpoint(kept_checkpoint(run, data.fold, source)))
        heads = model.head_names(network, shape)
        kept = {**_without(weights, heads), **_head_from_site_task(stage, weights, source.heads)}
        load_weights(network, kept, heads, run.folder)
    else:
        if isinstance(model, ImportedSettings) and model.weights and not resumes:
            logger.info("%s", model.load_pretrained(network, shape))
        return network
    _carry_side_head(network, stage.heads, weights, source.heads)
    return network
