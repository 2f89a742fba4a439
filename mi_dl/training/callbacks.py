"""What `mi-dl train` adds to a Trainer: seeds, checkpoints and stopping."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint

from mi_dl.config.settings import TrainerSettings
from mi_dl.devices.cluster import Cluster, from_every_device
from mi_dl.devices.stopping import Stopped, StopSignals
from mi_dl.lightning_internals import change_batches_done, stop_sharing_sigterm
from mi_dl.training.best_epoch import best_epoch
from mi_dl.training.checkpoints import BEST, LAST


def seed_torch(device: torch.device, *parts: int) -> None:
    """The generators of the CPU and of `device`. Those of other GPUs are the caller's."""
    seed = int(np.random.SeedSequence(parts).generate_state(1)[0])
    torch.default_generator.manual_seed(seed)
    if device.type != "cpu":
        getattr(torch, device.type).manual_seed(seed)


@contextmanager
def random_state_kept(device: torch.device) -> Iterator[None]:
    before = {module: module.get_rng_state() for module in _generators(device).values()}
    try:
        yield
    finally:
        for module, state in before.items():
            module.set_rng_state(state)


def _generators(device: torch.device) -> dict[str, Any]:
    """By device type, the modules that hold the random state which a step draws from."""
    return {"cpu": torch} | (
        {} if device.type == "cpu" else {device.type: getattr(torch, device.type)}
    )


class Repeatable(Callback):
    """Makes dropout and augmentation independent of where a run was resumed.

    Each epoch is seeded afresh. A checkpoint from within one holds every device's random state.
    """

    def __init__(self, seed: int, fold: int) -> None:
        self._seed, self._fold = seed, fold
        self._within_epoch = False
        self._resumed: list[dict[str, torch.Tensor]] | None = None

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        place = self._fold, trainer.current_epoch, trainer.global_rank
        seed_torch(pl_module.device, self._seed, *place)
        self._within_epoch = True

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._within_epoch = False

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if self._within_epoch:
            generators = _generators(pl_module.device)
            own = {kind: module.get_rng_state() for kind, module in generators.items()}
            checkpoint["random_states"] = from_every_device(own, trainer.world_size)

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        self._resumed = checkpoint.get("random_states")
        if self._resumed and len(self._resumed) != trainer.world_size:
            # A step now holds another number of samples. Go on from the same place among them.
            before, now = len(self._resumed), trainer.world_size
            change_batches_done(checkpoint, lambda done: done * before // now)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._resumed is None:
            return
        self.on_train_epoch_start(trainer, pl_module)  # which Lightning does not call again
        states = (
            self._resumed[trainer.global_rank] if trainer.global_rank < len(self._resumed) else {}
        )
        for kind, module in _generators(pl_module.device).items():
            if kind in states:
                module.set_rng_state(states[kind])


class StageCheckpoints(Checkpoint):
    """Writes last.ckpt and best.ckpt, and stops when patience has run out or a signal has come.

    As a `Checkpoint` it runs after the module and all other callbacks, and so sees their results.
    """

    def __init__(
        self, folder: Path, settings: TrainerSettings, cluster: Cluster, signals: StopSignals
    ) -> None:
        self._folder = folder
        self._settings = settings
        self._cluster = cluster
        self._signals = signals
        self._saved_at = time.monotonic()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._signals.install(deferring=True)  # in place of Lightning's, which saves nothing
        stop_sharing_sigterm(trainer)

    def _stop_if_signalled(self, trainer: Trainer, saved: bool) -> None:
        if number := self._cluster.highest(self._signals.received):
            if not saved:
                self._save(trainer)
            raise Stopped(number)

    def _save(self, trainer: Trainer) -> None:
        trainer.save_checkpoint(self._folder / LAST, weights_only=False)
        self._saved_at = time.monotonic()

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        steps, minutes = self._settings.checkpoint_steps, self._settings.checkpoint_minutes
        # Gradients are not saved, so only once they are used; and an epoch's end saves anyway.
        accumulating = (batch_idx + 1) % trainer.accumulate_grad_batches
        if accumulating or batch_idx + 1 == trainer.num_training_batches:
            return
        due = bool(steps and trainer.global_step % steps == 0)
        if minutes and not due:
            due = bool(
                self._cluster.highest(int(time.monotonic() - self._saved_at >= 60 * minutes))
            )
        if due:
            self._save(trainer)
        self._stop_if_signalled(trainer, saved=due)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        settings, epoch = self._settings, trainer.current_epoch + 1
        best = best_epoch(pl_module.history, settings.monitor)
        if settings.keep == "best" and best == epoch:
            trainer.save_checkpoint(self._folder / BEST, weights_only=True)
        if settings.patience and best and epoch - best >= settings.patience:
            trainer.should_stop = True
        if not trainer.should_stop and epoch != trainer.max_epochs:
            self._save(trainer)
            self._stop_if_signalled(trainer, saved=True)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Not at the last epoch's end: a callback that averages weights puts them in only now.
        trainer.save_checkpoint(self._folder / LAST, weights_only=True)
        self._signals.install(deferring=False)
        self._stop_if_signalled(trainer, saved=True)
