"""Calibrate a model for any leads: score the validation records with each set of leads in turn."""

import logging
from dataclasses import replace

import numpy as np

from mi_dl.batches.drawn_splits import VALIDATION
from mi_dl.batches.prepared_cohort import PreparedCohort
from mi_dl.batches.stored_inputs import Inputs
from mi_dl.devices.cluster import Cluster
from mi_dl.errors import DataError
from mi_dl.evaluation.adaptation import adapted
from mi_dl.evaluation.calibration import fit_scales_and_biases, thresholds_by_column
from mi_dl.evaluation.metrics import mean_auroc
from mi_dl.evaluation.sample_size import ENOUGH_OF_A_CLASS
from mi_dl.progress import progress_bar
from mi_dl.records.lead_sets import ALL_TWELVE, SETS, set_members
from mi_dl.records.leads import STANDARD_LEADS
from mi_dl.targets.calibration import NO_THRESHOLDS, Calibration
from mi_dl.targets.lead_set_table import LeadSetTable, by_lead_set
from mi_dl.targets.target import Target, reported
from mi_dl.training.fold_model import FoldModel, lead_set_numbers
from mi_dl.training.retained_calibration import StartingSets, correctable_marks

_DECIMALS = 5

logger = logging.getLogger(__name__)


def _marks(prepared: PreparedCohort, target: Target, rows: np.ndarray) -> np.ndarray:
    truth = prepared.labels(target).truth[prepared.records[rows]]
    return target.kind.column_marks(truth, target.classes)


def complete_validation_rows(prepared: PreparedCohort, fold: int) -> np.ndarray:
    """Those with all twelve leads, as only they can stand for every set."""
    rows = prepared.rows_of(fold, VALIDATION)
    rows = rows[lead_set_numbers(prepared.rows.values[rows]) == ALL_TWELVE]
    marks = _marks(prepared, reported(prepared.targets)[0], rows)
    if not ((marks == 1).any() and (marks == 0).any()):
        raise DataError(
            f"{prepared.cohort.root}: a model for any leads is calibrated on records with all "
            f"twelve, and the validation set of fold {fold} lacks them. Use --config resnet with "
            "the leads that you have, such as --preprocess.leads I,II."
        )
    return rows


def _scores_by_set(model: FoldModel, inputs: Inputs, cluster: Cluster) -> dict[str, np.ndarray]:
    """(sets, rows, columns), from set 1 on."""
    values = inputs.values
    bands = values.shape[1] // len(STANDARD_LEADS)
    kept = np.repeat([set_members(number) for number in range(SETS)], bands, axis=1)

    def with_fewer_leads(cases: np.ndarray) -> Inputs:
        numbers, places = np.divmod(cases, len(values))
        update(advance=len(cases) * cluster.size)
        return Inputs(values[places] * kept[numbers, :, None], inputs.covariates[places])

    logger.info("fold %d: calibrating for each of %d sets of leads", model.fold, SETS - 1)
    cases = np.arange(len(values), SETS * len(values))
    with progress_bar("Calibrating", len(cases)) as update:
        scores = model.raw_scores(cases, with_fewer_leads, cluster)
    return {name: own.reshape(SETS - 1, len(values), -1) for name, own in scores.items()}


def _fitted(
    target: Target, scores: np.ndarray, marks: np.ndarray, sensitivity: float
) -> Calibration:
    scale, bias = fit_scales_and_biases(scores, marks).round(_DECIMALS).T
    own = Calibration(scale, bias, NO_THRESHOLDS)
    if not target.has_thresholds:
        return own
    thresholds = thresholds_by_column(own.probabilities(target, scores), marks, sensitivity)
    return own._replace(thresholds=thresholds)


def _adapted(
    before: Calibration, scores: np.ndarray, marks: np.ndarray, sensitivity: float
) -> Calibration:
    own, _ = adapted(before, scores, np.arange(len(scores)), marks, sensitivity)
    return own.with_pairs(own.pairs.round(_DECIMALS))


def with_lead_sets(
    model: FoldModel, prepared: PreparedCohort, cluster: Cluster, start: StartingSets | None = None
) -> FoldModel:
    """What a fine-tuned model has from its `start` is moved only as far as the records justify."""
    if not prepared.preprocessing.any_leads:
        return model
    rows, outputs = complete_validation_rows(prepared, model.fold), by_lead_set(model.outputs)
    first, sensitivity = model.outputs[0], model.config.calibration.sensitivity
    needed = model.with_stages_for([first, *outputs])
    scores = _scores_by_set(needed, prepared.inputs(rows), cluster)
    parts = {}
    for target in outputs:
        by_set = enumerate(scores[target.name], 1)
        if start and (before := start.calibrations.get(target.name)):
            marks = correctable_marks(prepared, model.fold, target, prepared.records[rows])
            each = [_adapted(before.for_sets(n), own, marks, sensitivity) for n, own in by_set]
        else:
            marks = _marks(prepared, target, rows)
            each = [_fitted(target, own, marks, sensitivity) for _, own in by_set]
        parts[target] = Calibration.stacked([each[-1], *each])

    marks, whole = _marks(prepared, first, rows), model.calibrations[first.name]
    too_few = min((marks == 1).sum(), (marks == 0).sum()) < ENOUGH_OF_A_CLASS
    if start and start.auroc is not None and too_few:
        auroc = start.auroc
    else:
        by_set = enumerate(scores[first.name], 1)
        probabilities = (
            (parts[first].for_sets(n) if first in parts else whole).probabilities(first, own)
            for n, own in by_set
        )
        areas = [round(mean_auroc(marks, own), _DECIMALS) for own in probabilities]
        auroc = np.array([areas[-1], *areas])
    return replace(model, lead_sets=LeadSetTable.of(auroc, parts.items()))
