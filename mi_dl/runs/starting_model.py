"""Score the model that a run was fine-tuned from on the run's own test records."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from mi_dl.batches.prepared_cohort import PreparedCohort
from mi_dl.batches.splits import TEST
from mi_dl.errors import DataError
from mi_dl.inference.bundle import Bundle
from mi_dl.runs.model_scoring import score_records
from mi_dl.runs.results import write_results

logger = logging.getLogger(__name__)


def score_starting_model(
    model: Bundle, prepared: PreparedCohort, warnings: tuple[str, ...], out: Path
) -> None:
    """Write an evaluation that `compare` takes to have the run's test set."""
    cohort, about = prepared.cohort, model.description
    fold_of = np.zeros(len(cohort.entries), int)
    for fold in prepared.split.folds:
        fold_of[prepared.records_of(fold, TEST)] = fold
    tested = np.flatnonzero(fold_of)
    logger.info("Scoring %s, which this run started from, on the test set.", about.method)
    try:
        own = replace(cohort, entries=tuple(cohort.entries[index] for index in tested))
        scores, outcomes, _ = score_records(model, own)
    except DataError as error:
        logger.warning("No comparison with %s. %s", about.method, error)
        return
    records = tested[scores.record]
    beats = [count for count, error, _ in outcomes if not error]
    facts = {
        "split": prepared.split.by,
        "method": about.method,
        "warnings": list(warnings),
        "notes": [],
        "protocol": prepared.split.description,
        "test_set": prepared.split.fingerprint,
        "beats": {"scored": about.preprocessing.beats, "per_record": float(np.mean(beats))},
        "history": [],
    }
    scores = replace(scores, record=records, fold=fold_of[records])
    write_results(out, cohort, about.sites, scores, facts, prepared.copies)
