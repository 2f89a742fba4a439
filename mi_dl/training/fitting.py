"""Fit one stage of one fold, from the start or from its checkpoint."""

import hashlib
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import pytorch_lightning
import torch
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import ModelSummary, ProgressBar
from pytorch_lightning.loggers import TensorBoardLogger
from torch import nn

from mi_dl.batches.datamodule import BeatDataModule
from mi_dl.batches.prepared_cohort import PreparedCohort
from mi_dl.batches.task import Task
from mi_dl.batches.workers import worker_ending
from mi_dl.config.settings import Config
from mi_dl.devices.cluster import Cluster
from mi_dl.devices.stopping import StopSignals
from mi_dl.errors import MiDlError, ProcessLostError, is_out_of_memory
from mi_dl.features.base import Stage
from mi_dl.inference.bundle import Bundle
from mi_dl.models.classical import Knn, Svm
from mi_dl.models.network import SIDE_HEAD, NetworkSettings
from mi_dl.storage import write_bytes, writing
from mi_dl.training.best_epoch import best_epoch
from mi_dl.training.callbacks import Repeatable, StageCheckpoints, seed_torch
from mi_dl.training.checkpoints import (
    BEST,
    LAST,
    SafeCheckpointIO,
    is_final,
    network_weights,
    read_checkpoint,
)
from mi_dl.training.compiling import compiled_pass
from mi_dl.training.epoch_progress import EpochProgress
from mi_dl.training.fine_tuning import StartingPoint, load_weights
from mi_dl.training.module import StageModule
from mi_dl.training.own_parts import module_arguments, own_callbacks_and_loggers
from mi_dl.training.retention import retaining, taught_sites
from mi_dl.training.run_folder import CLASSIFIER, Run
from mi_dl.training.stored_networks import Weights, kept_checkpoint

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

    @property
    def retained(self) -> Bundle | None:
        """The starting model, if this run keeps from it what its data cannot teach."""
        return self.start.source if self.run.facts.retains else None

    def keeps_localizer(self, fold: int) -> bool:
        has_one = "localization" in self.start.weights and self.start.sites == self.prepared.sites
        return bool(self.retained) and has_one and not taught_sites(self.prepared, fold).any()


def _without(weights: Weights, heads: tuple[str, ...]) -> dict[str, Any]:
    return {name: value for name, value in weights.items() if not name.startswith(heads)}


def _starting_weights(job: Job, task: Task, model: NetworkSettings) -> Weights:
    if pretrained := job.start.weights.get(task.stage):
        same_classes = task.stage == "detection" or job.start.sites == job.prepared.sites
        weights = _without(pretrained, (SIDE_HEAD,) if model.has_side_head else ())
        return weights if same_classes else _without(weights, model.head_names(task.network_shape))
    if task.stage != "localization" or not job.config.trainer.warm_start:
        return {}
    detector = network_weights(read_checkpoint(kept_checkpoint(job.run, task.fold, "detection")))
    weights = _without(detector, model.head_names(task.network_shape))
    if model.has_side_head:
        side = {name: value for name, value in detector.items() if name.startswith(SIDE_HEAD)}
        weights |= side
        if n_sites := task.sites.shape[1]:
            # The detector has learned the sites on the side, and that layer becomes the head.
            weights |= {name.removeprefix("side_"): rows[:n_sites] for name, rows in side.items()}
    return weights


@torch.no_grad()
def _carry_findings_over(network: nn.Module, start: StartingPoint, task: Task) -> None:
    """An exported side head has a row for each of its findings; ours has the sites before them."""
    parameters = dict(network.named_parameters())
    for key, rows in start.weights.get(task.stage, {}).items():
        if key.startswith(SIDE_HEAD) and key in parameters:
            for name, row in zip(start.findings, rows, strict=False):
                if name in task.finding_names:
                    parameters[key][task.sites.shape[1] + task.finding_names.index(name)] = row


@torch.no_grad()
def _silence_side_head(network: nn.Module) -> None:
    """Random rows would pull the trained layers about before they had learned anything."""
    for name, parameter in network.named_parameters():
        if name.startswith(SIDE_HEAD):
            parameter.zero_()


def _new_network(job: Job, task: Task, model: NetworkSettings) -> nn.Module:
    seed_torch(job.cluster.device, job.config.trainer.seed, task.fold, task.targets.shape[1])
    network = model.build(task.network_shape)
    if weights := _starting_weights(job, task, model):
        origin = job.config.trainer.init_from or job.run.folder
        load_weights(network, weights, model.head_names(task.network_shape), origin)
        if job.retained and task.stage in job.start.weights:
            _silence_side_head(network)
        _carry_findings_over(network, job.start, task)
    return network


def _trainer(job: Job, task: Task, board: TensorBoardLogger) -> Trainer:
    settings, folder = job.config.trainer, job.run.stage_folder(task.fold, task.stage)
    callbacks, loggers = own_callbacks_and_loggers(settings)
    return Trainer(
        **job.cluster.trainer_arguments(SafeCheckpointIO()),
        max_epochs=settings.epochs(task.stage),
        callbacks=[
            Repeatable(settings.seed, task.fold),
            *callbacks,
            EpochProgress(f"fold {task.fold} {task.stage}", settings.monitor),
            StageCheckpoints(folder, settings, job.cluster, job.signals),
        ],
        logger=[board, *loggers],
        default_root_dir=folder,
        gradient_clip_val=settings.gradient_clip_val,
        accumulate_grad_batches=settings.accumulate_grad_batches,
        fast_dev_run=settings.fast_dev_run,
        limit_val_batches=None if len(task.validation_rows) else 0,
        num_sanity_val_steps=0,
        enable_model_summary=any(isinstance(one, ModelSummary) for one in callbacks),
        enable_progress_bar=any(isinstance(one, ProgressBar) for one in callbacks),
    )


def _stored_progress(job: Job, task: Task) -> tuple[list[dict[str, Any]], bool] | None:
    """The history of the stage's checkpoint and whether it is the final one, if there is one."""
    path = job.run.stage_folder(task.fold, task.stage) / LAST
    if not path.exists():
        return None
    checkpoint = read_checkpoint(path)
    if not is_final(checkpoint):
        place = f"after epoch {len(checkpoint['history'])}"
        if "random_states" in checkpoint:
            place = f"in epoch {checkpoint['epoch'] + 1}, after step {checkpoint['global_step']}"
        logger.info("Resuming fold %d %s %s.", task.fold, task.stage, place)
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


def _fit_network(job: Job, data: BeatDataModule, model: NetworkSettings) -> list[dict[str, Any]]:
    """Return the history."""
    task, settings = data.task, job.config.trainer
    stored = job.cluster.on_main(lambda: _stored_progress(job, task))
    if stored and stored[1]:
        return stored[0]
    if job.retained and settings.peak_rate(task.stage) > settings.learning_rate:
        logger.info("The localizer is fine-tuned at trainer.learning_rate too, and no faster.")
        settings = replace(settings, localization_learning_rate=None)
    module = StageModule(_new_network(job, task, model), **module_arguments(settings, task.stage))
    board = TensorBoardLogger(
        job.run.folder / "tensorboard", f"fold-{task.fold}", task.stage, default_hp_metric=False
    )
    path = job.run.stage_folder(task.fold, task.stage) / LAST if stored else None
    with writing(job.run.folder), _naming_causes(job), ExitStack() as compiling:
        for warning in job.run.facts.warnings:
            board.experiment.add_text("warning", warning)
        if settings.compile:
            accumulates = settings.accumulate_grad_batches > 1
            compiled = compiled_pass(module.network, job.cluster.device, accumulates)
            module.training_pass = compiling.enter_context(compiled)
        _trainer(job, task, board).fit(module, data, ckpt_path=path, weights_only=True)
    return module.history


def _kept_epoch(job: Job, task: Task, history: list[dict[str, Any]]) -> int | None:
    """Say how the stage ended, and return the best epoch if that is the one to keep."""
    settings, label = job.config.trainer, f"fold {task.fold} {task.stage}"
    if len(history) < settings.epochs(task.stage) and not settings.fast_dev_run:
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
    best = read_checkpoint(job.run.stage_folder(task.fold, task.stage) / BEST)["history"][-1]
    logger.info("%s: keeping epoch %d, the best by %s.", label, best["epoch"], settings.monitor)
    return best["epoch"]


def _fit_classifier(job: Job, task: Task, model: Knn | Svm) -> str:
    """Return the digest of its graph."""
    labels = task.training_targets.argmax(axis=1)
    logger.info("fold %d %s: fitting %s to %d rows", task.fold, task.stage, model.name, len(labels))
    inputs = task.inputs(task.training_rows)
    graph = model.fit(inputs, labels, task.targets.shape[1], job.config.trainer.seed)
    content = graph.SerializeToString()
    write_bytes(job.run.stage_folder(task.fold, task.stage) / CLASSIFIER, content)
    return hashlib.sha256(content).hexdigest()


def _keep_localizer(job: Job, fold: int) -> None:
    logger.info("fold %d localization: too few sites are labelled, so it stays as it was.", fold)
    module = StageModule(job.start.network(job.config, "localization", "cpu").network)
    checkpoint = {
        "pytorch-lightning_version": pytorch_lightning.__version__,
        "state_dict": module.state_dict(),
        "hyper_parameters": dict(module.hparams),
    }
    module.on_save_checkpoint(checkpoint)
    path = job.run.stage_folder(fold, "localization") / LAST
    SafeCheckpointIO().save_checkpoint(checkpoint, path)
    job.run.finish_stage(fold, "localization", {"columns": None, "history": []})


def fit_stage(job: Job, fold: int, stage: Stage) -> bool:
    """Do what is left of this stage, and return whether there was anything."""
    run, cluster, model = job.run, job.cluster, job.config.model
    artefact = LAST if isinstance(model, NetworkSettings) else CLASSIFIER
    if cluster.on_main(lambda: run.has_finished(fold, stage, artefact)):
        return False
    if stage == "localization" and job.keeps_localizer(fold):
        cluster.on_main(lambda: _keep_localizer(job, fold))
        return True
    task = Task(job.config, job.prepared, fold, stage)
    if job.retained:
        task = retaining(task, job.start, cluster)
    data = BeatDataModule._of_run(task)
    done: dict[str, Any] = {"columns": data.task.columns}
    if isinstance(model, NetworkSettings):
        if stage != "localization":
            # Which rows of the side head the exported model keeps.
            first = data.task.sites.shape[1]
            done["findings"] = {name: first + i for i, name in enumerate(data.task.finding_names)}
        done["history"] = _fit_network(job, data, model)
        done["best_epoch"] = cluster.on_main(lambda: _kept_epoch(job, data.task, done["history"]))
    else:
        done["sha256"] = cluster.on_main(lambda: _fit_classifier(job, data.task, model))
    cluster.on_main(lambda: run.finish_stage(fold, stage, done))
    return True
