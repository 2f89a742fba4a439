"""All that we need of Lightning beyond its public interface.

Any minor version may move these, so pyproject.toml allows only the tested ones, and
tests/training/test_lightning_internals.py has a test for each.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from pytorch_lightning import Trainer

# For `load_from_checkpoint`, which would else import and call what the checkpoint names.
WITHOUT_INSTANTIATOR: dict[str, Any] = {"_instantiator": None}


class Progress(NamedTuple):
    """Where a fit stands, also before Lightning has told anyone that it resumes.

    Attributes:
        batches: of this epoch, done or begun.
        at_last_batch: whether the last of those ends the epoch.
        epoch_uncounted: whether `current_epoch` has yet to count the epoch that they belong to.
    """

    batches: int
    at_last_batch: bool
    epoch_uncounted: bool


def attached_trainer(module: object) -> Trainer | None:
    """`LightningModule.trainer` raises where there is none."""
    return getattr(module, "_trainer", None)


def progress_of(trainer: Trainer) -> Progress:
    loop = trainer.fit_loop
    batches, epochs = loop.epoch_loop.batch_progress, loop.epoch_progress.total
    uncounted = max(epochs.started, epochs.processed) > epochs.completed  # type: ignore[attr-defined]
    return Progress(batches.current.ready, batches.is_last_batch, uncounted)


def change_batches_done(checkpoint: dict[str, Any], change: Callable[[int], int]) -> None:
    """In a checkpoint from within an epoch, before the Trainer reads it."""
    steps = checkpoint["loops"]["fit_loop"]["epoch_loop.batch_progress"]["current"]
    done = change(steps["ready"])
    steps.update(ready=done, started=done, processed=done, completed=done - 1)


def stop_sharing_sigterm(trainer: Trainer) -> None:
    """Under DDP, Lightning shares its own signal by way of the GPU, and waits for it each step."""
    trainer.fit_loop.epoch_loop._broadcast_sigterm_tensor = lambda: None  # type: ignore[method-assign]
