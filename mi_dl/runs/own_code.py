"""Try a user's own code first, so that a mistake shows now and not after the data or a stage."""

import logging
from collections.abc import Sequence

from mi_dl.config.settings import Config
from mi_dl.errors import UsageError
from mi_dl.export.network_check import batch_dependence, check_network
from mi_dl.features.base import FeatureSet
from mi_dl.models.imported import ImportedSettings
from mi_dl.models.network import NetworkSettings, NetworkShape
from mi_dl.targets.stages import Stage
from mi_dl.targets.target import Target
from mi_dl.training.freezing import named_parts
from mi_dl.training.own_parts import check_own_parts

logger = logging.getLogger(__name__)


def _largest_shape(config: Config, stage: Stage) -> NetworkShape:
    if not isinstance(config.features, FeatureSet):
        return config.network_shape(stage)
    columns = config.features.columns(stage.detects, config.preprocess.leads)
    return config.network_shape(stage, columns[: config.selection.keep(stage)])


def _check_imported(config: Config, model: ImportedSettings, stage: Stage, resumes: bool) -> None:
    shape = _largest_shape(config, stage)
    network = model.build(shape)
    if model.weights and not (resumes or config.trainer.init_from):
        model.load_pretrained(network, shape)
    check_network(model.name, network, shape.inputs)
    if fault := batch_dependence(model.name, network, shape.inputs):
        if not resumes:
            raise UsageError(fault)
        logger.warning("%s", fault)  # a run that an earlier release began must still open


def check_own_code(config: Config, targets: Sequence[Target], resumes: bool) -> None:
    for stage in config.stages_of(targets):
        check_own_parts(config.trainer, stage)
        if config.trainer.freeze and isinstance(config.model, NetworkSettings):
            named_parts(config.model.build(_largest_shape(config, stage)), config.trainer.freeze)
        if isinstance(config.model, ImportedSettings):
            _check_imported(config, config.model, stage, resumes)
