"""Score the model that a run was fine-tuned from on the run's own test records."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from mi_dl.batches.drawn_splits import TEST
from mi_dl.batches.prepared_cohort import PreparedCohort
from mi_dl.errors import DataError
from mi_dl.inference.bundle import Bundle
from mi_dl.runs.model_scoring import score_records
from mi_dl.runs.results import write_results
from mi_dl.targets.infarction import MI

logger = logging.getLogger(__name__)


def score_starting_model(
    model: Bundle, prepared: PreparedCohort, warnings: tuple[str, ...], out: Path
) -> None:
    """Write an evaluation that `compare` takes to have the run's test set."""
    cohort, about = prepared.cohort, model.description
    shared = [
        target
        for target in about.targets
        if (MI if target.is_built_in else target) in prepared.targets
    ]
    if not shared:
        return
    fold_of = np.zeros(len(cohort.entries), int)
    for fold in prepared.split.folds:
        fold_of[prepared.records_of(fold, TEST)] = fold
    tested = np.flatnonzero(fold_of)
    logger.info("Scoring %s, which this run started from, on the test set.", about.method)
    try:
        own = replace(cohort, entries=tuple(cohort.entries[index] for index in tested))
        scored = score_records(model, own)
    except DataError as error:
        logger.warning("No comparison with %s. %s", about.method, error)
        return
    records = tested[scored.scores.record]
    facts = {
        "split": prepared.split.by,
        "method": about.method,
        "warnings": list(warnings),
        "notes": [],
        "signal_warnings": scored.signal_warnings,
        "protocol": prepared.split.description,
        "test_set": prepared.split.fingerprint,
        "beats": {"scored": about.preprocessing.beats, "per_record": scored.beats_per_record},
        "history": [],
    }
    scores = replace(scored.scores, record=records, fold=fold_of[records])
    write_results(out, cohort, shared, scores, facts, prepared.copies)
