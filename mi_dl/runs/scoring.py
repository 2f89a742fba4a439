"""Score a trained run's validation and test sets."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress, product
from pathlib import Path
from typing import Any

import numpy as np

from mi_dl.batches.drawn_splits import ROLE_NAMES, TEST, TRAIN, VALIDATION
from mi_dl.batches.prepared_cohort import PreparedCohort
from mi_dl.datasets.cohort import Entry
from mi_dl.devices.cluster import Cluster
from mi_dl.evaluation.cohort_table import write_cohort_table
from mi_dl.evaluation.predictions_table import VALIDATION_PREDICTIONS, write_predictions
from mi_dl.evaluation.sample_size import class_words
from mi_dl.evaluation.scores import Scores
from mi_dl.evaluation.signal_warnings import count_by_kind
from mi_dl.evaluation.summary import Evaluation
from mi_dl.features.base import FeatureSet
from mi_dl.runs.importances import write_importances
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


def _validation(prepared: PreparedCohort, by_fold: Sequence[Scores]) -> dict[str, Any]:
    """Of all folds. A record that validates two is two cases, as no model is a mean of folds."""
    entries = prepared.copies.with_patients_joined(prepared.cohort.entries)
    cases: list[Entry] = []
    parts = []
    for fold, scores in zip(prepared.split.folds, by_fold, strict=True):
        records, place = np.unique(scores.record, return_inverse=True)
        parts.append(replace(scores, record=len(cases) + place))
        cases += [
            replace(entries[one], patient=f"{fold} {entries[one].patient}") for one in records
        ]
    return Evaluation.of(cases, prepared.targets).stages(Scores.concatenate(parts), intervals=False)


def _fits(run: Run, folds: Sequence[int]) -> list[dict[str, Any]]:
    """For handcrafted features: those that each stage took, and what a pruned KNN has kept."""
    if not isinstance(run.config.features, FeatureSet):
        return []
    names, fits = run.config.feature_names(), []
    for fold, stage in product(folds, run.stages):
        done = run.finished_stage(fold, stage)
        fits.append(
            {
                "fold": fold,
                "stage": stage.name,
                "features": [names[column] for column in done["columns"]],
                "kept_share": done.get("kept_share"),
            }
        )
    return fits


def _write_tables(
    run: Run, prepared: PreparedCohort, scores: Scores, about: Mapping[str, Any], out: Path
) -> None:
    entries, targets, folds = prepared.cohort.entries, prepared.targets, prepared.split.folds
    further = run.config.data.subgroups
    write_predictions(out / VALIDATION_PREDICTIONS, entries, targets, scores, about, further)
    joined = prepared.copies.with_patients_joined(entries)
    sets = (
        (fold, name, [joined[index] for index in prepared.records_of(fold, role)])
        for fold, (role, name) in product(folds, ROLE_NAMES.items())
    )
    write_cohort_table(out, sets, targets, about)
    if about["fits"]:
        write_importances(out, (FoldModel.of_run(run, fold) for fold in folds), prepared, about)


def validate_run(run: Run, prepared: PreparedCohort, cluster: Cluster, out: Path) -> dict[str, Any]:
    """The part of metrics.json, and the tables, that need no score of a test record."""
    folds = prepared.split.folds
    models = (FoldModel.of_run(run, fold, str(cluster.device)) for fold in folds)
    scores = [model.scores(prepared, VALIDATION, cluster) for model in models]
    own = (text for fold in folds for text in run.calibration(fold, ())[1])
    about = {
        "split": prepared.split.by,
        "method": run.config.name,
        "warnings": [*run.facts.warnings, *filter(None, [prepared.leak]), *dict.fromkeys(own)],
        "protocol": prepared.split.description,
        "validation": _validation(prepared, scores),
        "history": [
            {"fold": fold, "stage": stage.name, **epoch}
            for fold, stage in product(folds, run.stages)
            for epoch in run.finished_stage(fold, stage)["history"]
        ],
        "fits": _fits(run, folds),
    }
    cluster.on_main(lambda: _write_tables(run, prepared, Scores.concatenate(scores), about, out))
    return about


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
    tested = [prepared.rows.notes[index] for index in np.unique(test.record)]
    beats = [note.beats for note in tested]
    targets = reported(prepared.targets)
    missing = [note for one in targets for note in _missing_class_notes(run, prepared, one)]
    about: dict[str, Any] = validate_run(run, prepared, cluster, out) | {
        "notes": [*prepared.notes, *missing],
        "signal_warnings": count_by_kind((note.kinds, note.warnings) for note in tested),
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
