"""Train a run from start to end, or from wherever it stopped."""

import logging
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from mi_dl.allocator import reuse_freed_memory
from mi_dl.batches.datamodule import BeatDataModule
from mi_dl.batches.prepared_cohort import PreparedCohort, label_fingerprints, seen_patients
from mi_dl.batches.splits import ROLE_NAMES, TEST, TRAIN, VALIDATION
from mi_dl.config.loading import load_config
from mi_dl.config.settings import Config
from mi_dl.datasets.cohort import Cohort
from mi_dl.datasets.loading import DataSettings, load_cohort
from mi_dl.evaluation.scores import Scores
from mi_dl.evaluation.summary import Evaluation
from mi_dl.export.model_folder import export_run, save_data_traces
from mi_dl.inference.bundle import MODEL_IN_RUN
from mi_dl.runs.results import write_account, write_results, write_split
from mi_dl.training.cluster import Cluster
from mi_dl.training.fine_tuning import StartingPoint, starting_point
from mi_dl.training.fold_model import FoldModel
from mi_dl.training.library_warnings import quiet_libraries
from mi_dl.training.run_folder import Run, RunFacts
from mi_dl.training.stage import fit_stage, stage_history

logger = logging.getLogger(__name__)


def open_cohort(settings: DataSettings) -> tuple[Cohort, list[str]]:
    """The cohort, with the digest of each entry."""
    cohort = load_cohort(settings)
    logger.info("%s", cohort.account())
    return cohort, [entry.digest() for entry in cohort.entries]


def _warnings(prepared: PreparedCohort, start: StartingPoint) -> tuple[str, ...]:
    warnings = prepared.warnings
    tested = {
        entry.patient for fold in prepared.split.folds for entry in prepared.entries_of(fold, TEST)
    }
    if known := tested & seen_patients(prepared.cohort, prepared.digests, start.seen):
        warnings.append(
            f"The model that was fine-tuned had already seen {len(known)} of the {len(tested)} "
            "test patients, so the figures overstate what it does on new patients."
        )
    return tuple(warnings)


def _log_split(prepared: PreparedCohort) -> None:
    sizes = ", ".join(
        f"{name} {len({entry.patient for entry in prepared.entries_of(1, role)})}"
        for role, name in ROLE_NAMES.items()
    )
    logger.info(
        "Split by %s (%s). Patients: %s.", prepared.split.by, prepared.split.description, sizes
    )
    if not prepared.sites:
        logger.warning("Fewer than two sites are labelled, so only the detector is trained.")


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


def score_run(run: Run, prepared: PreparedCohort, cluster: Cluster, out: Path) -> dict[str, Any]:
    """Score each fold's test set with that fold's weights, and write the results into `out`."""
    tests = []
    for fold in prepared.split.folds:
        model = FoldModel(run, fold, str(cluster.device))
        tests.append(model.scores(prepared, TEST, cluster))
        if fold == 1:
            validation = model.scores(prepared, VALIDATION, cluster)

    def write() -> dict[str, Any]:
        test = Scores.concatenate(tests)
        beats = [prepared.rows.notes[index].beats for index in np.unique(test.record)]
        about = {
            "split": prepared.split.by,
            "method": run.config.name,
            "warnings": list(run.facts.warnings),
            "notes": _site_notes(prepared),
            "protocol": prepared.split.description,
            "test_set": prepared.split.fingerprint,
            "beats": {"scored": prepared.preprocessing.beats, "per_record": float(np.mean(beats))},
            "validation": Evaluation(prepared.cohort.entries, prepared.sites).stages(
                validation, intervals=False
            ),
            "history": [
                {"fold": fold, "stage": stage, **epoch}
                for fold in prepared.split.folds
                for stage in run.stages
                for epoch in stage_history(run, fold, stage)
            ],
        }
        return write_results(out, prepared.cohort, prepared.sites, test, about)

    return cluster.on_main(write)


def _fit_fold(
    run: Run, data: BeatDataModule, fold: int, cluster: Cluster, start: StartingPoint
) -> None:
    fitted = [fit_stage(run, data, fold, stage, cluster, start.weights) for stage in run.stages]
    if not any(fitted) and cluster.on_main(lambda: run.is_calibrated(fold)):
        return
    calibration = FoldModel(run, fold, str(cluster.device)).calibrate(data.prepared, cluster)
    cluster.on_main(lambda: save_data_traces(run, fold, data.prepared, start.seen))
    cluster.on_main(lambda: run.save_calibration(fold, calibration))


def train_run(config: Config, out: Path, resume: bool = False) -> dict[str, Any] | None:
    """Return the content of metrics.json on rank 0, and None on the other ranks."""
    reuse_freed_memory()
    with quiet_libraries(), ExitStack() as held:
        run, cluster = Run(out), Cluster(config.trainer)
        cluster.on_main(lambda: Run(out).check_usable(config, resume))
        start = starting_point(config)
        cohort, digests = cluster.on_main(lambda: open_cohort(config.data))
        fingerprints = label_fingerprints(cohort, digests)

        def claim() -> None:
            held.callback(run.lock().release)
            Run(out).check_usable(config, resume)  # another process may have come first
            run.check_data(fingerprints)

        cluster.on_main(claim)
        data = BeatDataModule(config, cohort, digests, str(cluster.device))
        prepared = data.prepared
        facts = RunFacts(
            prepared.preprocessing,
            prepared.sites,
            len(prepared.split.folds),
            _warnings(prepared, start),
        )
        _log_split(prepared)
        for warning in facts.warnings:
            logger.warning("%s", warning)

        def begin() -> None:
            run.start(config, facts, fingerprints)
            write_split(out, prepared)
            write_account(
                out, cohort, [(n.beats, n.error, n.warnings) for n in prepared.rows.notes]
            )

        cluster.on_main(begin)
        for fold in prepared.split.folds:
            _fit_fold(run, data, fold, cluster, start)
        metrics = score_run(run, prepared, cluster, out)
        cluster.on_main(lambda: export_run(run, out / MODEL_IN_RUN, overwrite=True))
        return metrics if cluster.rank == 0 else None


def train(
    config: str | Path,
    out: str | Path,
    settings: Mapping[str, Any] | None = None,
    *,
    resume: bool = False,
) -> dict[str, Any] | None:
    """Train a preset or a YAML config into the folder `out`, as `mi-dl train` does.

    `settings` overrides the config by dotted keys, such as {"data.root": "data/ptb"}. Returns the
    content of metrics.json; under DDP, None on every rank but the first.
    """
    return train_run(load_config(config, settings), Path(out), resume)
