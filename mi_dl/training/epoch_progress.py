"""A bar over an epoch's steps, then one line with its metrics, its speed and the time left."""

import logging
import time
from contextlib import ExitStack
from datetime import timedelta
from typing import Any

from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint

from mi_dl.progress import progress_bar

_SHOWN = ("train_loss", "train_accuracy", "validation_loss", "validation_accuracy")

logger = logging.getLogger(__name__)


class EpochProgress(Checkpoint):
    """No step waits for a GPU. It is a `Checkpoint` only to run once the module has its metrics."""

    def __init__(self, label: str, monitor: str) -> None:
        self._label = label
        self._shown = dict.fromkeys((*_SHOWN, monitor))
        self._bar = ExitStack()
        self._update: Any = None

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        if self._update is None:  # not at the epoch's start, which a resumed epoch does not have
            steps = int(trainer.num_training_batches)
            self._update = self._bar.enter_context(progress_bar(self._label, steps))
            self._began = time.perf_counter()
            self._steps = 0
        self._update(completed=batch_idx)
        self._steps += 1
        self._rows_a_step = len(batch.inputs) * trainer.world_size

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._bar.close()
        self._update = None
        seconds_a_step = (time.perf_counter() - self._began) / self._steps
        speed = self._rows_a_step / seconds_a_step
        pl_module.log("rows_per_second", speed, sync_dist=True)

        figures, epochs = pl_module.history[-1], trainer.max_epochs or 0
        left = (epochs - figures["epoch"]) * trainer.num_training_batches * seconds_a_step
        shown = [name for name in self._shown if figures.get(name) is not None]
        parts = [f"{name.replace('_', ' ')} {figures[name]:.3f}" for name in shown]
        parts += [f"{speed:,.0f} samples/s", f"{timedelta(seconds=round(left))} left in this stage"]
        logger.info("%s epoch %d/%d  %s", self._label, figures["epoch"], epochs, "  ".join(parts))

    def on_exception(self, *arguments: Any, **named: Any) -> None:
        self._bar.close()
