"""Calibrate a model for any leads: score the validation records with each set of leads in turn."""

import logging
from dataclasses import replace

import numpy as np
from scipy.special import expit

from mi_dl.batches.prepared_cohort import PreparedCohort
from mi_dl.batches.splits import VALIDATION
from mi_dl.datasets.findings import finding_labels
from mi_dl.devices.cluster import Cluster
from mi_dl.errors import DataError
from mi_dl.evaluation.adaptation import adapted
from mi_dl.evaluation.calibration import choose_thresholds, fit_scales_and_biases
from mi_dl.evaluation.lead_set_table import LeadSetTable
from mi_dl.evaluation.metrics import auroc
from mi_dl.evaluation.sample_size import ENOUGH_OF_A_CLASS
from mi_dl.progress import progress_bar
from mi_dl.records.lead_sets import ALL_TWELVE, SETS, set_members
from mi_dl.records.leads import STANDARD_LEADS
from mi_dl.training.fold_model import SCORING_BATCH, FoldModel, lead_set_numbers
from mi_dl.training.retained_calibration import correctable_labels

_DECIMALS = 5

logger = logging.getLogger(__name__)


def complete_validation_rows(prepared: PreparedCohort, fold: int) -> np.ndarray:
    """Those with all twelve leads, as only they can stand for every set."""
    rows = prepared.rows_of(fold, VALIDATION)
    rows = rows[lead_set_numbers(prepared.rows.values[rows]) == ALL_TWELVE]
    if len({prepared.cohort.entries[index].mi for index in prepared.rows.records[rows]}) < 2:
        raise DataError(
            f"{prepared.cohort.root}: a model for any leads is calibrated on records with all "
            f"twelve, and the validation set of fold {fold} lacks them. Use --config resnet with "
            "the leads that you have, such as --preprocess.leads I,II."
        )
    return rows


def _fitted_row(logits: np.ndarray, labels: np.ndarray, sensitivity: float) -> list[float]:
    mi, fitted = labels[:, 0] > 0, fit_scales_and_biases(logits, labels).round(_DECIMALS)
    probability = expit(fitted[0, 0] * logits[:, 0] + fitted[0, 1])
    thresholds = choose_thresholds(probability, mi, sensitivity)
    return [round(auroc(mi, probability) or 0, _DECIMALS), *thresholds, *fitted.ravel()]


def _adapted_table(
    before: LeadSetTable, logits: np.ndarray, labels: np.ndarray, sensitivity: float
) -> list[list[float]]:
    mi, each = labels[:, 0] > 0, np.arange(len(labels))
    pairs, table = before.scales_and_biases, []
    for number, own in enumerate(logits, 1):
        fitted, thresholds, _ = adapted(
            own, each, labels, pairs[number], before.thresholds[number], sensitivity
        )
        area = before.auroc[number]
        if min(mi.sum(), (~mi).sum()) >= ENOUGH_OF_A_CLASS:
            area = round(auroc(mi, expit(own[:, 0])) or 0, _DECIMALS)
        table.append([area, *thresholds, *fitted.round(_DECIMALS).ravel()])
    return table


def with_lead_sets(model: FoldModel, prepared: PreparedCohort, cluster: Cluster) -> FoldModel:
    """A table that `model` already has is moved only as far as the records justify."""
    if not prepared.preprocessing.any_leads:
        return model
    rows = complete_validation_rows(prepared, model.fold)
    values = prepared.rows.values[rows]
    records = prepared.rows.records[rows]
    kept = np.repeat(
        [set_members(n) for n in range(SETS)], values.shape[1] // len(STANDARD_LEADS), axis=1
    )

    def score(cases: np.ndarray) -> np.ndarray:
        numbers, places = np.divmod(cases, len(rows))
        update(advance=len(cases) * cluster.size)
        return model.detector_logits(values[places] * kept[numbers, :, None])

    logger.info("fold %d: calibrating for each of %d sets of leads", model.fold, SETS - 1)
    cases = np.arange(len(rows), SETS * len(rows))
    with progress_bar("Calibrating", len(cases)) as update:
        logits = cluster.map_batches(score, cases, SCORING_BATCH)

    logits = logits.reshape(SETS - 1, len(rows), -1)
    sensitivity = model.config.calibration.sensitivity
    if model.lead_sets:
        labels = correctable_labels(prepared, model.fold, records, model.findings)
        table = _adapted_table(model.lead_sets, logits, labels, sensitivity)
    else:
        entries = [prepared.cohort.entries[index] for index in records]
        labels = np.column_stack([[e.mi for e in entries], finding_labels(entries, model.findings)])
        table = [_fitted_row(own, labels, sensitivity) for own in logits]
    return replace(model, lead_sets=LeadSetTable(model.findings, np.array([table[-1], *table])))
