"""Fit one stage of one fold, from the start or from its checkpoint."""

import hashlib
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import pytorch_lightning
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import ModelSummary, ProgressBar, StochasticWeightAveraging
from pytorch_lightning.loggers import TensorBoardLogger
from torch import nn

from mi_dl.batches.auxiliary_heads import taught_classes
from mi_dl.batches.datamodule import BeatDataModule
from mi_dl.batches.prepared_cohort import PreparedCohort
from mi_dl.batches.stage_data import StageData, stage_data
from mi_dl.batches.workers import worker_ending
from mi_dl.config.settings import Config
from mi_dl.devices.cluster import Cluster
from mi_dl.devices.stopping import StopSignals
from mi_dl.errors import MiDlError, ProcessLostError, is_out_of_memory
from mi_dl.graphs.files import about_of
from mi_dl.models.classical import ClassifierSettings
from mi_dl.models.network import NetworkSettings
from mi_dl.storage import write_bytes, writing
from mi_dl.targets.stages import Stage
from mi_dl.training.best_epoch import best_epoch
from mi_dl.training.callbacks import Repeatable, StageCheckpoints, seed_torch
from mi_dl.training.checkpoints import (
    BEST,
    LAST,
    SafeCheckpointIO,
    is_final,
    read_checkpoint,
)
from mi_dl.training.compiling import compiled_pass
from mi_dl.training.epoch_progress import EpochProgress
from mi_dl.training.fine_tuning import StartingPoint
from mi_dl.training.freezing import Freezing
from mi_dl.training.module import StageModule
from mi_dl.training.own_parts import module_arguments, own_callbacks_and_loggers
from mi_dl.training.retention import retaining
from mi_dl.training.run_folder import CLASSIFIER, Run
from mi_dl.training.starting_weights import starting_network
from mi_dl.training.tracking import Tracking

_FEATURES_NAMED = 3

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Job:
    """A run that is being trained. `config` may differ from the stored one where a resume may."""

    run: Run
    config: Config
    prepared: PreparedCohort
    cluster: Cluster
    start: StartingPoint
    signals: StopSignals
    tracking: Tracking

    def keeps_stage(self, fold: int, stage: Stage) -> bool:
        """Whether it stays as the starting model has it, since the data cannot teach any class."""
        could = self.start.retains and self.start.has_head_of(stage) and stage.conditional
        return could and not taught_classes(self.prepared, fold, stage.target).any()

    def data_of(self, fold: int, stage: Stage) -> StageData:
        data = stage_data(self.config, self.prepared, fold, stage, self.start.kept_findings(stage))
        return replace(data, given_columns=self.start.columns_for(stage, self.config))


def _trainer(job: Job, data: StageData, network: nn.Module, board: TensorBoardLogger) -> Trainer:
    settings, folder = job.config.trainer, job.run.stage_folder(data.fold, data.stage)
    callbacks, loggers = own_callbacks_and_loggers(settings)
    callbacks += job.tracking.callbacks
    of_fold = f"fold-{data.fold}/" * (len(job.prepared.split.folds) > 1)
    loggers += job.tracking.stage_loggers(f"{of_fold}{data.stage.name}/")
    averages = any(isinstance(one, StochasticWeightAveraging) for one in callbacks)
    if averages and (folder / LAST).exists():
        logger.warning(
            "With StochasticWeightAveraging, a resumed run does not equal an unbroken one. "
            "Lightning's WeightAveraging callback resumes exactly."
        )
    if settings.freeze:
        callbacks.insert(0, Freezing(network, settings.freeze, settings.unfreeze_epoch))
    return Trainer(
        **job.cluster.trainer_arguments(SafeCheckpointIO()),
        max_epochs=settings.epochs(data.stage),
        callbacks=[
            Repeatable(settings.seed, data.fold),
            *callbacks,
            EpochProgress(f"fold {data.fold} {data.stage.name}", settings.monitor),
            StageCheckpoints(folder, settings, job.cluster, job.signals),
        ],
        logger=[board, *loggers],
        default_root_dir=folder,
        gradient_clip_val=settings.gradient_clip_val,
        accumulate_grad_batches=settings.accumulate_grad_batches,
        fast_dev_run=settings.fast_dev_run,
        limit_val_batches=None if len(data.rows.validation) else 0,
        num_sanity_val_steps=0,
        enable_model_summary=any(isinstance(one, ModelSummary) for one in callbacks),
        enable_progress_bar=any(isinstance(one, ProgressBar) for one in callbacks),
    )


def _stored_progress(job: Job, data: StageData) -> tuple[list[dict[str, Any]], bool] | None:
    """The history of the stage's checkpoint and whether it is the final one, if there is one."""
    path = job.run.stage_folder(data.fold, data.stage) / LAST
    if not path.exists():
        return None
    checkpoint = read_checkpoint(path)
    if not is_final(checkpoint):
        place = f"after epoch {len(checkpoint['history'])}"
        if "random_states" in checkpoint:
            place = f"in epoch {checkpoint['epoch'] + 1}, after step {checkpoint['global_step']}"
        logger.info("Resuming fold %d %s %s.", data.fold, data.stage.name, place)
    return checkpoint["history"], is_final(checkpoint)


@contextmanager
def _naming_causes(job: Job) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, MemoryError, OSError, EOFError) as error:
        if ending := worker_ending(error):
            raise ProcessLostError(f"A worker process of the data loader {ending}.") from None
        if not is_out_of_memory(error):
            raise
        raise MiDlError(
            f"Out of memory on {job.cluster.device} with trainer.batch_size "
            f"{job.config.trainer.batch_size}. Free some and resume, or start a new run with a "
            "smaller one; --trainer.accumulate_grad_batches makes up for it."
        ) from error


def _fit_network(job: Job, data: StageData, model: NetworkSettings) -> list[dict[str, Any]]:
    """Return the history."""
    settings = job.config.trainer
    stored = job.cluster.on_main(lambda: _stored_progress(job, data))
    if stored and stored[1]:
        return stored[0]
    if job.start.retains and settings.peak_rate(data.stage) > settings.learning_rate:
        logger.info("%s is fine-tuned at trainer.learning_rate, and no faster.", data.stage.name)
        settings = replace(settings, localization_learning_rate=None)
    seed_torch(job.cluster.device, settings.seed, data.fold, len(data.stage.target.classes))
    network = starting_network(data, model, job.start, job.run, resumes=bool(stored))
    module = StageModule(network, **module_arguments(settings, data.stage))
    board = TensorBoardLogger(
        job.run.folder / "tensorboard",
        f"fold-{data.fold}",
        data.stage.name,
        default_hp_metric=False,
    )
    path = job.run.stage_folder(data.fold, data.stage) / LAST if stored else None
    with writing(job.run.folder), _naming_causes(job), ExitStack() as compiling:
        for warning in job.run.facts.warnings:
            board.experiment.add_text("warning", warning)
        if settings.compile:
            accumulates = settings.accumulate_grad_batches > 1
            compiled = compiled_pass(module.network, job.cluster.device, accumulates)
            module.training_pass = compiling.enter_context(compiled)
        loaders = BeatDataModule._of_run(data)
        trainer = _trainer(job, data, network, board)
        trainer.fit(module, loaders, ckpt_path=path, weights_only=True)
    return module.history


def _kept_epoch(job: Job, data: StageData, history: list[dict[str, Any]]) -> int | None:
    """Say how the stage ended, and return the best epoch if that is the one to keep."""
    settings, label = job.config.trainer, f"fold {data.fold} {data.stage.name}"
    if len(history) < settings.epochs(data.stage) and not settings.fast_dev_run:
        logger.info("%s: stopped early, after epoch %d.", label, len(history))
    if best_epoch(history, settings.monitor) is None:
        if settings.patience or settings.keep == "best":
            logger.warning(
                "%s: the validation set gives no %s, so the last epoch is kept.",
                *(label, settings.monitor),
            )
        return None
    if settings.keep == "last":
        return None
    best = read_checkpoint(job.run.stage_folder(data.fold, data.stage) / BEST)["history"][-1]
    logger.info("%s: keeping epoch %d, the best by %s.", label, best["epoch"], settings.monitor)
    return best["epoch"]


def _fit_classifier(job: Job, data: StageData, model: ClassifierSettings) -> dict[str, Any]:
    """Return what stage.json says of it."""
    rows, stage = data.rows.training, data.stage
    logger.info(
        "fold %d %s: fitting %s to %d samples", data.fold, stage.name, model.name, len(rows)
    )
    classes, seed = len(stage.target.classes), job.config.trainer.seed
    graph = model.fit(data.inputs(rows), data.truth_of(rows), classes, seed)
    content = graph.SerializeToString()
    write_bytes(job.run.stage_folder(data.fold, stage) / CLASSIFIER, content)
    return {"sha256": hashlib.sha256(content).hexdigest(), **about_of(graph)}


def _log_selection(data: StageData) -> None:
    if data.columns is None or data.config.selection.ranking == "none":
        return
    names, offered = data.config.feature_names(), len(data.config.feature_columns(data.stage))
    best = ", ".join(names[column] for column in data.columns[:_FEATURES_NAMED])
    logger.info(
        "fold %d %s: selected %d of %d features, the best being %s. metrics.json names all.",
        *(data.fold, data.stage.name, len(data.columns), offered, best),
    )


def _keep_stage(job: Job, fold: int, stage: Stage) -> None:
    logger.info(
        "fold %d %s: too few records are labelled, so it stays as it was.", fold, stage.name
    )
    kept = job.start.network(job.config, stage, "cpu")
    module = StageModule(kept.network)
    checkpoint = {
        "pytorch-lightning_version": pytorch_lightning.__version__,
        "state_dict": module.state_dict(),
        "hyper_parameters": dict(module.hparams),
    }
    module.on_save_checkpoint(checkpoint)
    SafeCheckpointIO().save_checkpoint(checkpoint, job.run.stage_folder(fold, stage) / LAST)
    job.run.finish_stage(fold, stage, {"columns": kept.columns, "history": []})


def fit_stage(job: Job, fold: int, stage: Stage) -> bool:
    """Do what is left of this stage, and return whether there was anything."""
    run, cluster, model = job.run, job.cluster, job.config.model
    artefact = LAST if isinstance(model, NetworkSettings) else CLASSIFIER
    if cluster.on_main(lambda: run.has_finished(fold, stage, artefact)):
        return False
    if job.keeps_stage(fold, stage):
        cluster.on_main(lambda: _keep_stage(job, fold, stage))
        return True
    data = job.data_of(fold, stage)
    if job.start.retains:
        data = retaining(data, job.start, cluster)
    _log_selection(data)
    done: dict[str, Any] = {"columns": data.columns}
    if isinstance(model, NetworkSettings):
        # Which rows of the auxiliary head the exported model keeps.
        kept = data.stage.as_exported().heads.logit_names
        rows = zip(kept, data.stage.heads.rows_of(kept), strict=True)
        done["findings"] = {name: row for (_, name), row in rows}
        done["history"] = _fit_network(job, data, model)
        done["best_epoch"] = cluster.on_main(lambda: _kept_epoch(job, data, done["history"]))
    else:
        done |= cluster.on_main(lambda: _fit_classifier(job, data, model))
    cluster.on_main(lambda: run.finish_stage(fold, stage, done))
    return True
