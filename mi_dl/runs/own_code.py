"""Try a user's own code first, so that a mistake shows now and not after the data or a stage."""

import logging
from collections.abc import Sequence

from mi_dl.batches.augmentation import Augmentation
from mi_dl.config.settings import Config
from mi_dl.errors import UsageError
from mi_dl.export.network_check import batch_dependence, check_network, check_transforms
from mi_dl.features.base import FeatureSet
from mi_dl.features.own_features import OwnFeatures
from mi_dl.models.estimators import Estimator
from mi_dl.models.imported import ImportedSettings
from mi_dl.models.network import NetworkSettings, NetworkShape
from mi_dl.targets.resolving import stated_targets
from mi_dl.targets.stages import Stage
from mi_dl.targets.target import Target
from mi_dl.training.freezing import named_parts
from mi_dl.training.own_parts import check_own_parts

logger = logging.getLogger(__name__)


def _largest_shape(config: Config, stage: Stage) -> NetworkShape:
    if not isinstance(config.features, FeatureSet):
        return config.network_shape(stage)
    columns = config.feature_columns(stage)
    return config.network_shape(stage, columns[: config.selection.keep(stage)])


def _check_imported(
    model: ImportedSettings, shape: NetworkShape, resumes: bool, loads: bool
) -> None:
    network = model.build(shape)
    if loads:
        model.load_pretrained(network, shape)
    check_network(model.name, network, shape)
    if fault := batch_dependence(model.name, network, shape):
        if not resumes:
            raise UsageError(fault)
        logger.warning("%s", fault)  # a run that an earlier release began must still open


def check_own_inputs(config: Config) -> None:
    """What comes before the model, and so does not depend on the classes."""
    if isinstance(config.features, OwnFeatures):
        config.features.test_vector(config.preprocess.leads)
        for path in (one for one in config.features.functions if one.startswith("__main__.")):
            logger.warning(
                "%s is defined in this script or notebook, so the model will predict only where "
                "that is so too. To use it elsewhere, move the function into a module of its own.",
                path,
            )
    Augmentation.of(config)
    check_transforms(config)
    stated = stated_targets(config.targets, config.data.site_names)
    if isinstance(config.model, Estimator) and not stated:  # else each stage gets its own trial
        config.model.check(len(config.feature_names()[: config.selection.detection_keep]), 2)


def check_own_code(config: Config, targets: Sequence[Target], resumes: bool) -> None:
    model, trainer = config.model, config.trainer
    for number, stage in enumerate(config.stages_of(targets)):
        check_own_parts(trainer, stage)
        shape = _largest_shape(config, stage)
        if isinstance(model, NetworkSettings) and (trainer.freeze or config.transforms):
            named_parts(model.build(shape), trainer.freeze)
        if isinstance(model, ImportedSettings):
            # Every stage loads the same file, so one trial of it is enough.
            loads = bool(model.weights) and not (number or resumes or trainer.init_from)
            _check_imported(model, shape, resumes, loads)
        if isinstance(model, Estimator):
            model.check(shape.inputs[0], shape.classes)
