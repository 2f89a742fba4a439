"""Score a trained run's validation and test sets."""

from pathlib import Path
from typing import Any

import numpy as np

from mi_dl.batches.prepared_cohort import PreparedCohort
from mi_dl.batches.splits import ROLE_NAMES, TEST, TRAIN, VALIDATION
from mi_dl.devices.cluster import Cluster
from mi_dl.evaluation.scores import Scores
from mi_dl.evaluation.summary import Evaluation
from mi_dl.runs.results import write_results
from mi_dl.training.fold_model import FoldModel
from mi_dl.training.run_folder import Run


def _site_notes(prepared: PreparedCohort) -> list[str]:
    notes = []
    for role, consequence in ((TRAIN, "cannot be predicted"), (TEST, "is not measured")):
        per_fold = [
            {site for entry in prepared.entries_of(fold, role) for site in entry.sites}
            for fold in prepared.split.folds
        ]
        present = set.intersection(*per_fold) if role == TRAIN else set.union(*per_fold)
        if absent := [site for site in prepared.sites if site not in present]:
            notes.append(
                f"Too few records of {', '.join(absent)} for this split: a site that is missing "
                f"from a {ROLE_NAMES[role]} set {consequence}."
            )
    return notes


def validate_run(run: Run, prepared: PreparedCohort, cluster: Cluster) -> dict[str, Any]:
    """The part of metrics.json that no test record has a share in."""
    scores = FoldModel.of_run(run, 1, str(cluster.device)).scores(prepared, VALIDATION, cluster)
    evaluation = Evaluation(
        prepared.copies.with_patients_joined(prepared.cohort.entries), prepared.sites
    )
    return {
        "split": prepared.split.by,
        "method": run.config.name,
        "warnings": [*run.facts.warnings, *filter(None, [prepared.leak])],
        "protocol": prepared.split.description,
        "validation": evaluation.stages(scores, intervals=False),
        "history": [
            {"fold": fold, "stage": stage, **epoch}
            for fold in prepared.split.folds
            for stage in run.stages
            for epoch in run.finished_stage(fold, stage)["history"]
        ],
    }


def score_run(run: Run, prepared: PreparedCohort, cluster: Cluster, out: Path) -> dict[str, Any]:
    """Score each fold's test set with that fold's weights, and write the results into `out`."""
    models = (FoldModel.of_run(run, fold, str(cluster.device)) for fold in prepared.split.folds)
    test = Scores.concatenate([model.scores(prepared, TEST, cluster) for model in models])
    beats = [prepared.rows.notes[index].beats for index in np.unique(test.record)]
    about = validate_run(run, prepared, cluster) | {
        "notes": [*prepared.notes, *_site_notes(prepared)],
        "test_set": prepared.split.fingerprint,
        "beats": {"scored": prepared.preprocessing.beats, "per_record": float(np.mean(beats))},
    }
    return cluster.on_main(
        lambda: write_results(out, prepared.cohort, prepared.sites, test, about, prepared.copies)
    )
