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
from mi_dl.evaluation.calibration import choose_thresholds, fit_scales_and_biases
from mi_dl.evaluation.lead_set_table import LeadSetTable
from mi_dl.evaluation.metrics import auroc
from mi_dl.progress import progress_bar
from mi_dl.records.lead_sets import ALL_TWELVE, SETS, set_members
from mi_dl.records.leads import STANDARD_LEADS
from mi_dl.training.fold_model import SCORING_BATCH, FoldModel, lead_set_numbers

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


def with_lead_sets(model: FoldModel, prepared: PreparedCohort, cluster: Cluster) -> FoldModel:
    if not prepared.preprocessing.any_leads:
        return model
    rows = complete_validation_rows(prepared, model.fold)
    values = prepared.rows.values[rows]
    entries = [prepared.cohort.entries[index] for index in prepared.rows.records[rows]]
    mi = np.array([entry.mi for entry in entries])
    labels = np.column_stack([mi, finding_labels(entries, model.findings)])
    kept = np.repeat(
        [set_members(n) for n in range(SETS)], values.shape[1] // len(STANDARD_LEADS), axis=1
    )

    def score(cases: np.ndarray) -> np.ndarray:
        numbers, records = np.divmod(cases, len(rows))
        update(advance=len(cases) * cluster.size)
        return model.detector_logits(values[records] * kept[numbers, :, None])

    logger.info("fold %d: calibrating for each of %d sets of leads", model.fold, SETS - 1)
    cases = np.arange(len(rows), SETS * len(rows))
    with progress_bar("Calibrating", len(cases)) as update:
        logits = cluster.map_batches(score, cases, SCORING_BATCH)

    table = []
    for own in logits.reshape(SETS - 1, len(rows), -1):
        fitted = fit_scales_and_biases(own, labels).round(_DECIMALS)
        probability = expit(fitted[0, 0] * own[:, 0] + fitted[0, 1])
        thresholds = choose_thresholds(probability, mi, model.config.calibration.sensitivity)
        table.append([round(auroc(mi, probability) or 0, _DECIMALS), *thresholds, *fitted.ravel()])
    return replace(model, lead_sets=LeadSetTable(model.findings, np.array([table[-1], *table])))
