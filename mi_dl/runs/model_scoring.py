"""Score labelled records with an exported model, as `predict` would."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mi_dl.datasets.cohort import Cohort
from mi_dl.datasets.copies import Copies, find_copies
from mi_dl.datasets.signal_sketch import empty_sketch, sketch_of
from mi_dl.errors import DataError, RecordError, counted_causes
from mi_dl.evaluation.infarct_scores import scores_of
from mi_dl.evaluation.scores import Scores
from mi_dl.evaluation.signal_warnings import WarningCount, count_by_kind
from mi_dl.inference.analysis import analyse_with
from mi_dl.inference.bundle import Bundle
from mi_dl.progress import progress_bar
from mi_dl.runs.results import Outcome
from mi_dl.targets.calibration import OPERATING_POINTS

logger = logging.getLogger(__name__)


def without_seen(cohort: Cohort, seen: set[str], model: Path, remedy: str) -> Cohort:
    if not seen:
        return cohort
    reason = "the model saw this patient in training or calibration"
    known = {entry.name: reason for entry in cohort.entries if entry.patient in seen}
    if len(known) == len(cohort.entries):
        raise DataError(f"{cohort.root}: {model} has seen every patient here. {remedy}")
    logger.info("  left out: %d (%s)", len(known), reason)
    entries = tuple(entry for entry in cohort.entries if entry.name not in known)
    return replace(cohort, entries=entries, left_out={**cohort.left_out, **known})


class ScoredCohort(NamedTuple):
    """The scores of each sample, what became of each record, and which records are duplicates."""

    scores: Scores
    outcomes: list[Outcome]
    copies: Copies
    signal_warnings: list[WarningCount]

    @property
    def beats_per_record(self) -> float:
        return float(np.mean([count for count, error, _ in self.outcomes if not error]))


def score_records(model: Bundle, cohort: Cohort, frank: str | None = None) -> ScoredCohort:
    parts, refusals, warnings = [], [], []
    outcomes: list[Outcome] = []
    sketches = np.tile(empty_sketch(), (len(cohort.entries), 1, 1))
    with progress_bar("Scoring", len(cohort.entries)) as update:
        for index, entry in enumerate(cohort.entries):
            update(advance=1)
            try:
                record = entry.read()
                analysis = analyse_with(model, OPERATING_POINTS[0], record, frank)
            except RecordError as error:
                logger.warning("Skipped %s", error)
                outcomes.append((0, str(error), ()))
                refusals.append((error.cause, str(error)))
                continue
            prepared, rows = analysis.prepared, analysis.row_probabilities
            outcomes.append((analysis.prediction.beats, None, prepared.warnings))
            warnings.append((prepared.warning_kinds, prepared.warnings))
            sketches[index] = sketch_of(record)
            own = np.full(len(next(iter(rows.values()))), index)
            thresholds = model.thresholds(analysis.prediction.leads)
            parts.append(scores_of(model.description.outputs, own, 1, rows, thresholds))
    if not parts:
        raise DataError(f"{cohort.root}: no record could be scored:{counted_causes(refusals)}")

    copies = find_copies(sketches)
    for index, remark in copies.remarks(cohort.entries).items():
        count, _, said = outcomes[index]
        outcomes[index] = count, None, (*said, remark)
    return ScoredCohort(Scores.concatenate(parts), outcomes, copies, count_by_kind(warnings))
