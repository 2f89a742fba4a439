"""Our one-cycle schedule, and how Lightning is to step a scheduler of the user's."""

import math
import sys
from collections.abc import Callable, Mapping
from typing import Any

from pytorch_lightning import Trainer
from torch.optim import Optimizer
from torch.optim.lr_scheduler import CyclicLR, LRScheduler, OneCycleLR, ReduceLROnPlateau

from mi_dl.errors import UsageError

OptimizerFactory = Callable[[Any], Optimizer]
SchedulerFactory = Callable[[Optimizer], LRScheduler]

NEVER = sys.maxsize
_WARM_UP_SHARE = 0.15


def _one_cycle(progress: float) -> float:
    """A linear rise, then a cosine to zero, as a factor on the learning rate."""
    if progress < _WARM_UP_SHARE:
        return progress / _WARM_UP_SHARE
    return 0.5 + 0.5 * math.cos(math.pi * (progress - _WARM_UP_SHARE) / (1 - _WARM_UP_SHARE))


def _with_highest(peak: float, rates: list[Any]) -> list[Any]:
    """The highest becomes `peak`, and the others keep their ratio to it."""
    return [peak * (rate / max(rates)) if max(rates) else peak for rate in rates]


class OneCycle(LRScheduler):
    """Takes each group's rate up to its first value and down to 0 by the Trainer's last step.

    Unlike torch's OneCycleLR, it needs no fixed number of steps, which changes when training
    resumes on another number of devices. `catch_up` then finds the place again.

    Attributes:
        follows_module: whether the module's `learning_rate`, and not the optimizer, sets the peak.
    """

    def __init__(
        self, optimizer: Optimizer, trainer: Trainer, follows_module: bool = False
    ) -> None:
        self._trainer = trainer
        self.follows_module = follows_module
        self._knows_its_length = False
        super().__init__(optimizer)

    @property
    def _steps_an_epoch(self) -> int:
        return math.ceil(self._trainer.num_training_batches / self._trainer.accumulate_grad_batches)

    def _progress(self) -> float:
        trainer = self._trainer
        if trainer.max_steps > 0:
            return (self.last_epoch + 0.5) / trainer.max_steps
        epoch, step = divmod(self.last_epoch, self._steps_an_epoch)
        batches = trainer.num_training_batches
        last_batch = min((step + 1) * trainer.accumulate_grad_batches, batches) - 1
        return (epoch + (last_batch + 0.5) / batches) / (trainer.max_epochs or 1)

    def get_lr(self) -> list[Any]:
        factor = _one_cycle(min(self._progress(), 1)) if self._knows_its_length else 1
        return [factor * rate for rate in self.base_lrs]

    def catch_up(self, batch_idx: int, peak: float | None) -> None:
        """Set the rates for this batch of the Trainer's current epoch."""
        if peak is not None:
            self.base_lrs = _with_highest(peak, self.base_lrs)
        trainer = self._trainer
        if trainer.max_steps > 0:
            self.last_epoch = trainer.global_step
        elif (trainer.max_epochs or 0) < 1 or math.isinf(trainer.num_training_batches):
            raise UsageError(
                "The one-cycle schedule needs the Trainer's max_steps, or its max_epochs and a "
                "loader that has a length."
            )
        else:
            step = batch_idx // trainer.accumulate_grad_batches
            self.last_epoch = trainer.current_epoch * self._steps_an_epoch + step
        self._knows_its_length = True
        self._last_lr = self.get_lr()
        for group, rate in zip(self.optimizer.param_groups, self._last_lr, strict=True):
            group["lr"] = rate

    def state_dict(self) -> dict[str, Any]:
        return {"last_epoch": self.last_epoch}


def scheduler_config(scheduler: Any) -> dict[str, Any]:
    """A scheduler is stepped after each epoch, as in LightningCLI, unless it is made for steps."""
    if isinstance(scheduler, Mapping):
        return dict(scheduler)
    if isinstance(scheduler, ReduceLROnPlateau):
        # Lightning would step it only after the epoch's checkpoint, and a resume lose that step.
        # So Lightning only stores it, and StageModule steps it.
        monitor = getattr(scheduler, "monitor", "validation_loss")
        return {"scheduler": scheduler, "monitor": monitor, "frequency": NEVER}
    by_step = isinstance(scheduler, OneCycle | OneCycleLR | CyclicLR)
    return {"scheduler": scheduler, "interval": "step" if by_step else "epoch"}


def set_peak_rate(optimizer: Optimizer, peak: float) -> None:
    groups = optimizer.param_groups
    for group, rate in zip(groups, _with_highest(peak, [one["lr"] for one in groups]), strict=True):
        group["lr"] = rate
