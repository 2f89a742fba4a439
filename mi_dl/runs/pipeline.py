"""Train a run from start to end, or from wherever it stopped."""

import logging
import os
import platform
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from pytorch_lightning import Callback
from pytorch_lightning.loggers import Logger

from mi_dl.batches.drawn_splits import ROLE_NAMES, TEST
from mi_dl.batches.prepared_cohort import (
    PreparedCohort,
    label_fingerprints,
    open_cohort,
    prepare_cohort,
    targets_of,
    with_injuries,
)
from mi_dl.batches.seen_patients import seen_patients
from mi_dl.config.loading import ConfigSource, load_config
from mi_dl.config.settings import Config
from mi_dl.devices.cluster import Cluster, join_cluster
from mi_dl.devices.hardware import device_name, versions
from mi_dl.devices.launch import Launch, find_launch
from mi_dl.devices.launcher import launch_processes
from mi_dl.devices.stopping import Stopped, StopSignals, stop_signals
from mi_dl.errors import ProcessLostError, UsageError
from mi_dl.export.model_folder import data_traces, export_run
from mi_dl.inference.bundle import MODEL_IN_RUN
from mi_dl.models.network import NetworkSettings
from mi_dl.progress import progress_in_notebook
from mi_dl.runs.own_code import check_own_code, check_own_inputs
from mi_dl.runs.results import flat_results, write_account, write_split
from mi_dl.runs.scoring import score_run, validate_run
from mi_dl.runs.starting_model import score_starting_model
from mi_dl.runs.working_commit import working_commit
from mi_dl.storage import write_bytes, writing
from mi_dl.targets.infarction import SITE
from mi_dl.targets.resolving import stated_targets
from mi_dl.training.callbacks import random_state_kept
from mi_dl.training.fine_tuning import StartingPoint, starting_point, tuned_name
from mi_dl.training.fitting import Job, fit_stage
from mi_dl.training.fold_model import FoldModel
from mi_dl.training.lead_set_calibration import complete_validation_rows, with_lead_sets
from mi_dl.training.library_warnings import quiet_libraries
from mi_dl.training.retained_calibration import with_retained_calibration
from mi_dl.training.run_folder import Run, RunFacts
from mi_dl.training.tracking import Tracking
from mi_dl.training.validation_checks import report_validation

RANK_PROCESS = "mi_dl.runs.rank_process"
_NO_TRACKING = Tracking()

logger = logging.getLogger(__name__)


def _warnings(prepared: PreparedCohort, start: StartingPoint) -> tuple[str, ...]:
    warnings = prepared.warnings
    tested = {
        entry.patient for fold in prepared.split.folds for entry in prepared.entries_of(fold, TEST)
    }
    if known := tested & seen_patients(
        prepared.cohort, prepared.digests, start.seen, start.seen_by
    ):
        warnings.append(
            f"The model that was fine-tuned had already seen {len(known)} of the {len(tested)} "
            "test patients, so the metrics overstate how well it does on new patients."
        )
    return tuple(warnings)


def _log_split(config: Config, prepared: PreparedCohort) -> None:
    sizes = ", ".join(
        f"{name} {len({entry.patient for entry in prepared.entries_of(1, role)})}"
        for role, name in ROLE_NAMES.items()
    )
    logger.info(
        "Split by %s (%s). Patients: %s.", prepared.split.by, prepared.split.description, sizes
    )
    if SITE in config.targets and all(target.name != SITE for target in prepared.targets):
        logger.warning("Fewer than two sites are labelled, so no localizer is trained.")
    if unused := config.unused_extras:
        logger.info("These are for MI alone, and are left out: %s.", ", ".join(unused))


def _fit_fold(job: Job, fold: int) -> None:
    run, cluster, prepared = job.run, job.cluster, job.prepared
    fitted = [fit_stage(job, fold, stage) for stage in run.stages]
    if not any(fitted) and cluster.on_main(lambda: run.is_calibrated(fold)):
        return
    networks = run.stages if isinstance(job.config.model, NetworkSettings) else ()
    trained = (stage for stage in networks if not job.keeps_stage(fold, stage))
    weights = {stage.name: job.data_of(fold, stage).class_weights for stage in trained}
    model, sets = FoldModel.uncalibrated(run, fold, str(cluster.device)), None
    model = model.with_calibration(prepared, cluster, weights)
    cluster.on_main(lambda: report_validation(model, prepared))
    if job.start.retains and job.config.calibration.method != "none":
        model, sets = with_retained_calibration(model, prepared, cluster, job.start)
    model = with_lead_sets(model, prepared, cluster, sets)

    def save() -> None:
        if model.lead_sets:
            run.save_lead_sets(fold, model.lead_sets)
        for name, content in data_traces(prepared, fold, job.start.seen).items():
            write_bytes(run.fold_folder(fold) / name, content)
        run.save_calibration(fold, model.calibrations, model.warnings)

    cluster.on_main(save)


def _announce(cluster: Cluster) -> dict[str, Any]:
    """Say what is training, and return it for the record."""
    device, used = device_name(cluster.device), versions()
    logger.info("Training on %d x %s in %s.", cluster.size, device, cluster.precision)
    logger.info("%s", ", ".join(f"{name} {number}" for name, number in used.items()))
    return {
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
        "device": device,
        "processes": cluster.size,
        "precision": cluster.precision,
        "system": f"{platform.system()} {platform.machine()}",
        "versions": used,
        "git": working_commit(),
    }


def _begin(
    config: Config,
    run: Run,
    resume: bool,
    cluster: Cluster,
    signals: StopSignals,
    tracking: Tracking,
    held: ExitStack,
) -> Job:
    """Check everything, take the folder for as long as `held`, and prepare the data."""
    cluster.on_main(lambda: run.check_usable(config, resume))
    run.check_own_features()
    cluster.on_main(lambda: check_own_inputs(config))
    if stated := stated_targets(config.targets, config.data.site_names):
        cluster.on_main(lambda: check_own_code(config, stated, run.exists))
    start = starting_point(config)
    cohort, digests = cluster.on_main(lambda: open_cohort(config.data, config.wanted))
    if not stated:  # the number of classes is known only now
        targets = targets_of(config, cohort, start.kept_targets)
        cluster.on_main(lambda: check_own_code(config, targets, run.exists))
    environment = _announce(cluster)
    fingerprints = label_fingerprints(cohort, digests, config)

    def claim() -> None:
        held.enter_context(run.lock())
        run.check_usable(config, resume)  # another process may have come first
        run.check_data(fingerprints)

    cluster.on_main(claim)
    if start.source and start.retains:
        config = replace(config, name=tuned_name(config.name, start.source))

    def prepare() -> PreparedCohort:
        prepared = prepare_cohort(config, cohort, digests, str(cluster.device), start.kept_targets)
        for fold in prepared.split.folds if config.preprocess.any_leads else ():
            complete_validation_rows(prepared, fold)  # refuses now what would fail after training
        return with_injuries(config, prepared, str(cluster.device))

    prepared = cluster.main_first(prepare)  # the cache's file system may have no locks
    start = start.with_classes_of(config, config.stages_of(prepared.targets))
    folds = len(prepared.split.folds)
    warnings = _warnings(prepared, start)
    facts = RunFacts(prepared.preprocessing, prepared.targets, folds, warnings, start.seen_by)
    _log_split(config, prepared)
    for warning in facts.warnings:
        logger.warning("%s", warning)

    def write_first_files() -> None:
        run.start(config, facts, fingerprints)
        run.record_environment(environment)
        write_split(run.folder, prepared)
        outcomes = [(note.beats, note.error, note.warnings) for note in prepared.rows.notes]
        write_account(run.folder, cohort, outcomes)

    cluster.on_main(write_first_files)
    return Job(run, config, prepared, cluster, start, signals, tracking)


def _scratch_folder(beside: Path, held: ExitStack) -> Path:
    """Where the run would be, since all machines can see that place."""
    with writing(beside):
        beside.absolute().parent.mkdir(parents=True, exist_ok=True)
        scratch = TemporaryDirectory(prefix=".fast-dev-run-", dir=beside.absolute().parent)
    return Path(held.enter_context(scratch))


def _resume_advice(out: Path) -> str:
    if not Run(out).exists:
        return "Nothing had been trained yet, so start it again."
    return f"What was trained is kept. To go on: {Run(out).resume_command}"


def _check_can_train(config: Config, launch: Launch, tracking: Tracking) -> None:
    if not config.targets:
        raise UsageError(
            "targets is empty, so there is nothing to learn. Name one with --target. Unlabelled "
            "recordings are for pretraining of your own, through BeatDataModule."
        )
    if tracking and (launch.to_start or launch.size > 1):
        raise UsageError(
            "Callback and logger objects work in one process only. Set trainer.devices to 1, or "
            "name their classes in trainer.callbacks and trainer.loggers."
        )
    if tracking.callbacks and not isinstance(config.model, NetworkSettings):
        raise UsageError(f"{config.model.name} is fitted without epochs. Leave out the callbacks.")


def train_run(
    config: Config,
    out: Path,
    resume: bool = False,
    test: bool = True,
    tracking: Tracking = _NO_TRACKING,
) -> dict[str, Any] | None:
    """As `train`. The caller vouches for the code that `config` names."""
    launch = find_launch(config.trainer, os.environ)
    _check_can_train(config, launch, tracking)
    try:
        if launch.to_start:
            return _train_in_processes(launch, config, out, resume, test)
        with stop_signals() as signals:
            return train_as_rank(config, out, resume, test, signals, tracking)
    except ProcessLostError as error:
        raise ProcessLostError(f"{error} {_resume_advice(out)}") from error
    except Stopped as stop:
        if launch.rank == 0:
            logger.warning("Stopped by %s. %s", stop, _resume_advice(out))
        stop.end()


def _train_in_processes(
    launch: Launch, config: Config, out: Path, resume: bool, test: bool
) -> dict[str, Any] | None:
    if any(path.startswith("__main__.") for path in config.import_paths()):
        raise UsageError("The other devices cannot import from __main__. Use a module of its own.")
    job = {"config": config.to_dict(), "out": str(out), "resume": resume, "test": test}
    return launch_processes(config.trainer, launch, RANK_PROCESS, {"command": "train", **job})


def train_as_rank(
    config: Config,
    out: Path,
    resume: bool,
    test: bool,
    signals: StopSignals,
    tracking: Tracking = _NO_TRACKING,
) -> dict[str, Any] | None:
    """One process's part in the job, which may be all of it."""
    trial, launch = config.trainer.fast_dev_run, find_launch(config.trainer, os.environ)
    with quiet_libraries(), ExitStack() as held:
        cluster = held.enter_context(join_cluster(config.trainer, launch))
        held.enter_context(random_state_kept(cluster.device))
        folder = cluster.on_main(lambda: _scratch_folder(out, held)) if trial else out
        # A stored config is used only once it has proved equal to this one.
        run = Run(folder, trust_code=True)
        job = _begin(
            run.to_resume(config) if resume else config,
            run,
            resume,
            cluster,
            signals,
            tracking,
            held,
        )
        held.enter_context(tracking.logged_run(job.config))
        for fold in job.prepared.split.folds[: 1 if trial else None]:
            _fit_fold(job, fold)
        metrics = None
        if test and config.split.test_fraction and not trial:
            if job.start.retains and (start := job.start.source):
                warnings, own = run.facts.warnings, run.start_folder
                cluster.on_main(lambda: score_starting_model(start, job.prepared, warnings, own))
            metrics = score_run(run, job.prepared, cluster, folder, config.data.subgroups)
        elif not trial:
            metrics = validate_run(run, job.prepared, cluster, folder)
        tracking.log_results(flat_results(metrics) if metrics and tracking else {})
        cluster.on_main(lambda: export_run(run, folder / MODEL_IN_RUN, overwrite=True))
        if trial:
            logger.info(
                "Fast dev run: each stage trained, calibrated and exported. Nothing is kept."
            )
        return metrics if cluster.rank == 0 else None


def train(
    config: ConfigSource,
    out: str | Path,
    settings: Mapping[str, Any] | None = None,
    *,
    resume: bool = False,
    test: bool = True,
    callbacks: Sequence[Callback] = (),
    loggers: Sequence[Logger] = (),
) -> dict[str, Any] | None:
    """Train, calibrate, test and export a method, as `mi-dl train` does.

    Unlike the command, this function writes no HTML report. It logs to the logger "mi_dl".

    Args:
        config: The name of a preset or the path of a YAML file. In a list of these, each one
            overrides those before it.
        out: The folder to write the run into. An existing run is never overwritten.
        settings: [Settings](settings.md) that override the config, by their dotted names, such as
            `{"data.root": "data/ptb"}`. A value may be a NumPy number, and a class may stand in
            place of its import path.
        resume: Whether to continue the run that `out` already holds.
        test: Whether to score the test set. Pass False while you tune settings, so that the test
            set cannot influence your choice. To score it later, resume the run.
        callbacks: Lightning `Callback` objects, which all stages and folds share. They work only
            when training runs in one process. For several, use the setting `trainer.callbacks`.
        loggers: Lightning `Logger` objects, with the same limit. Each gets the settings, each
            epoch's metrics under names such as "detection/validation_loss", and the results.

    Returns:
        The content of the run's [`metrics.json`](evaluation.md#metrics). With `test=False`, or if
            `split.test_fraction` is 0, only its `validation` and `history` hold metrics. The result
            is None for a fast dev run, and in every process of a distributed job but the first.

    Raises:
        MiDlError: A setting is wrong, the data cannot be used, or `out` cannot take the run.

    Examples:
        >>> import mi_dl
        >>> metrics = mi_dl.train("morphology-paper", "my-run", {"data.root": "demo/data"})
        >>> by_patient = metrics["detection"]["patient"]
        >>> accuracy, (low, high) = by_patient["accuracy"], by_patient["intervals"]["accuracy"]
        >>> low <= accuracy <= high
        True
        >>> predictor = mi_dl.Predictor.load("my-run")
    """
    with progress_in_notebook():
        return train_run(
            load_config(config, settings), Path(out), resume, test, Tracking.of(callbacks, loggers)
        )
