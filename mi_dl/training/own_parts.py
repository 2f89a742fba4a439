"""The loss, optimizer, scheduler, callbacks and loggers that a config names by import path."""

import io
import pickle
from dataclasses import replace
from typing import Any

import torch
from pytorch_lightning import Callback
from pytorch_lightning.loggers import Logger
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from mi_dl.config.settings import TrainerSettings
from mi_dl.errors import UsageError
from mi_dl.targets.infarction import MI
from mi_dl.targets.stages import Stage
from mi_dl.training.losses import own_loss


def own_callbacks_and_loggers(settings: TrainerSettings) -> tuple[list[Callback], list[Logger]]:
    """New ones, so that no stage or fold inherits the state of another."""
    callbacks = [path.build(Callback) for path in settings.callbacks]
    return callbacks, [path.build(Logger) for path in settings.loggers]  # type: ignore[type-abstract]


def module_arguments(settings: TrainerSettings, stage: Stage) -> dict[str, Any]:
    """Those of StageModule, but for the network."""
    of_mi = stage.target.is_built_in
    arguments: dict[str, Any] = {
        "side_task": settings.side_task * of_mi,
        "site_task": settings.site_task * (stage.target == MI),
        "finding_task": settings.finding_task * of_mi,
        "kind": stage.target.kind.name,
        "loss": settings.loss and settings.loss.build(nn.Module),
    }
    rate, decay = settings.peak_rate(stage), settings.weight_decay
    if settings.optimizer:
        usual = {"lr": rate} | ({"weight_decay": decay} if decay else {})
        optimizer = replace(settings.optimizer, init_args=usual | settings.optimizer.init_args)
        arguments["optimizer"] = lambda parameters: optimizer.build(Optimizer, parameters)
    else:
        arguments |= {"learning_rate": rate, "weight_decay": decay}
    if scheduler := settings.scheduler:
        return arguments | {"scheduler": lambda own: scheduler.build(LRScheduler, own)}
    return arguments | {"schedule": settings.schedule}


def _check_can_resume(name: str, part: Any) -> None:
    stored = io.BytesIO()
    try:
        torch.save(part.state_dict(), stored)
        torch.load(io.BytesIO(stored.getvalue()), weights_only=True)
    except (pickle.PickleError, AttributeError, TypeError) as error:
        raise UsageError(
            f"trainer.{name}: the state of {type(part).__name__} holds objects, which a checkpoint "
            "may not, so the run could not resume. Keep its state_dict() to plain data."
        ) from error


def check_own_parts(settings: TrainerSettings, stage: Stage) -> None:
    """A mistake in them should show now, and not after the data or a whole stage."""
    own_callbacks_and_loggers(settings)
    parts, classes = module_arguments(settings, stage), len(stage.target.classes)
    if settings.loss:
        logits, targets = torch.zeros(3, 1, classes), torch.full((3, classes), 1 / classes)
        try:
            own_loss(parts["loss"], logits, targets)
        except Exception as error:  # the loss is the user's and may raise anything
            raise UsageError(
                f"trainer.loss: {settings.loss.class_path} failed with {error!r}. It must take "
                f"logits and target probabilities, both of (batch, {classes}), and return a scalar."
            ) from error
    if settings.optimizer or settings.scheduler:
        optimizer = parts.get("optimizer", torch.optim.AdamW)([nn.Parameter(torch.zeros(2, 2))])
        _check_can_resume("optimizer", optimizer)
        if settings.scheduler:
            _check_can_resume("scheduler", parts["scheduler"](optimizer))
