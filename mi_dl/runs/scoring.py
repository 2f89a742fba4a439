"""Score a trained run's validation and test sets."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from mi_dl.batches.drawn_splits import ROLE_NAMES, TEST, TRAIN, VALIDATION
from mi_dl.batches.prepared_cohort import PreparedCohort
from mi_dl.datasets.cohort import Entry
from mi_dl.devices.cluster import Cluster
from mi_dl.evaluation.sample_size import class_words
from mi_dl.evaluation.scores import Scores
from mi_dl.evaluation.summary import Evaluation
from mi_dl.runs.results import write_results
from mi_dl.targets.target import Target, reported
from mi_dl.training.fold_model import FoldModel
from mi_dl.training.run_folder import Run


def _missing_class_notes(run: Run, prepared: PreparedCohort, target: Target) -> list[str]:
    notes, (one, _) = [], class_words(target)
    # A fine-tuned model says itself what became of such a class.
    retains = run.config.trainer.init_from and run.config.trainer.retain
    untrained = [] if retains else [(TRAIN, np.all, "cannot be predicted")]
    shares = prepared.labels(target).shares
    for role, over_folds, consequence in (*untrained, (TEST, np.any, "is not measured")):
        records = (prepared.records_of(fold, role) for fold in prepared.split.folds)
        present = over_folds([(shares[own] > 0).any(axis=0) for own in records], axis=0)
        if absent := list(compress(target.classes, ~present)):
            notes.append(
                f"Too few records of {', '.join(absent)} for this split: a {one} that is missing "
                f"from a {ROLE_NAMES[role]} set {consequence}."
            )
    return notes


def _validation(run: Run, prepared: PreparedCohort, cluster: Cluster) -> dict[str, Any]:
    """Of all folds. A record that validates two is two cases, as no model is a mean of folds."""
    entries = prepared.copies.with_patients_joined(prepared.cohort.entries)
    cases: list[Entry] = []
    parts = []
    for fold in prepared.split.folds:
        scores = FoldModel.of_run(run, fold, str(cluster.device)).scores(
            prepared, VALIDATION, cluster
        )
        records, place = np.unique(scores.record, return_inverse=True)
        parts.append(replace(scores, record=len(cases) + place))
        cases += [
            replace(entries[one], patient=f"{fold} {entries[one].patient}") for one in records
        ]
    return Evaluation.of(cases, prepared.targets).stages(Scores.concatenate(parts), intervals=False)


def validate_run(run: Run, prepared: PreparedCohort, cluster: Cluster) -> dict[str, Any]:
    """The part of metrics.json that no fold's own test records have a share in."""
    own = (text for fold in prepared.split.folds for text in run.calibration(fold, ())[1])
    return {
        "split": prepared.split.by,
        "method": run.config.name,
        "warnings": [*run.facts.warnings, *filter(None, [prepared.leak]), *dict.fromkeys(own)],
        "protocol": prepared.split.description,
        "validation": _validation(run, prepared, cluster),
        "history": [
            {"fold": fold, "stage": stage.name, **epoch}
            for fold in prepared.split.folds
            for stage in run.stages
            for epoch in run.finished_stage(fold, stage)["history"]
        ],
    }


def score_run(
    run: Run,
    prepared: PreparedCohort,
    cluster: Cluster,
    out: Path,
    subgroups: Sequence[str],
    only: int | None = None,
) -> dict[str, Any]:
    """Score the test set of each fold, or of one `only`, with that fold's weights."""
    folds = [only] if only else prepared.split.folds
    models = (FoldModel.of_run(run, fold, str(cluster.device)) for fold in folds)
    test = Scores.concatenate([model.scores(prepared, TEST, cluster) for model in models])
    beats = [prepared.rows.notes[index].beats for index in np.unique(test.record)]
    targets = reported(prepared.targets)
    missing = [note for one in targets for note in _missing_class_notes(run, prepared, one)]
    about: dict[str, Any] = validate_run(run, prepared, cluster) | {
        "notes": [*prepared.notes, *missing],
        "test_set": prepared.split.fingerprint,
        "beats": {"scored": prepared.preprocessing.beats, "per_record": float(np.mean(beats))},
    }
    if len(folds) < len(prepared.split.folds):
        about["protocol"] += f"; fold {only} alone"
        about["test_set"] += f" fold {only}"
    return cluster.on_main(
        lambda: write_results(
            out, prepared.cohort, targets, test, about, prepared.copies, subgroups, run.start_folder
        )
    )
