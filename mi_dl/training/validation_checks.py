"""Signs on the validation set that a trained network is not what its author meant."""

import logging
from collections.abc import Callable

import numpy as np

from mi_dl.batches.drawn_splits import VALIDATION
from mi_dl.batches.prepared_cohort import PreparedCohort
from mi_dl.batches.stored_inputs import Inputs
from mi_dl.models.network import Network, WithSideLogits
from mi_dl.targets.target import Target
from mi_dl.training.fitted_stage import FittedNetwork
from mi_dl.training.fold_model import FoldModel

_NEAR_CHANCE = 0.6
_ROWS_LOOKED_AT = 64

logger = logging.getLogger(__name__)


def _gives_probabilities(fitted: FittedNetwork, inputs: Inputs) -> bool:
    if isinstance(fitted.network, Network | WithSideLogits) or len(inputs.values) < 2:
        return False
    outputs = fitted.logits(inputs)
    within = bool(((outputs >= 0) & (outputs <= 1)).all())
    exclusive = fitted.stage.target.kind.exclusive
    return within and (not exclusive or np.allclose(outputs.sum(axis=1), 1, atol=1e-4))


def _report_auroc(fold: int, target: Target, auroc: float, show: Callable[[str], None]) -> None:
    figure = f"fold {fold}: the validation AUROC of {target.name} is {auroc:.3f}"
    if auroc >= _NEAR_CHANCE:
        show(f"{figure}.")
        return
    order = f"Check that the network is trained, and that its columns are {target.classes}."
    logger.warning("%s, %s chance. %s", figure, "below" if auroc < 0.5 else "near", order)


def report_validation(
    model: FoldModel, prepared: PreparedCohort, show: Callable[[str], None] = logger.info
) -> None:
    """Of a model that has just been calibrated."""
    rows = prepared.rows_of(model.fold, VALIDATION)
    inputs = prepared.inputs(rows[:: 1 + len(rows) // _ROWS_LOOKED_AT])
    for fitted in model.stages:
        for target in fitted.stage.targets:
            if target.name in model.validation_auroc:
                _report_auroc(model.fold, target, model.validation_auroc[target.name], show)
        if isinstance(fitted, FittedNetwork) and _gives_probabilities(fitted, inputs):
            logger.warning(
                "The %s network seems to end in a softmax or a sigmoid. Its outputs are taken for "
                "logits, which squashes the model's probabilities. Remove that last step.",
                fitted.stage.name,
            )
