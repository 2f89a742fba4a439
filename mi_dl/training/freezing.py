"""`trainer.freeze`: parts of a network that stay as they are, for good or until an epoch."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Any

from pytorch_lightning import Callback, Trainer
from torch import nn

from mi_dl.errors import UsageError, did_you_mean


def named_parts(network: nn.Module, patterns: Sequence[str]) -> nn.ModuleList:
    """Something must be left to train."""
    parts, chosen = dict(network.named_modules(remove_duplicate=False)), nn.ModuleList()
    del parts[""]
    for pattern in patterns:
        if not (own := [part for name, part in parts.items() if fnmatchcase(name, pattern)]):
            hint = did_you_mean(pattern, parts)
            raise UsageError(f"trainer.freeze: the network has no part {pattern!r}. {hint}")
        chosen.extend(own)
    frozen = set(chosen.parameters())
    if not any(one.requires_grad and one not in frozen for one in network.parameters()):
        raise UsageError("trainer.freeze leaves nothing to train. Leave out the network's head.")
    return chosen


class Freezing(Callback):
    """Make it before the fit, since DDP follows only the weights that need a gradient by then.

    So parts that are to be trained from `unfreeze_epoch` on get gradients from the start, and
    those are dropped. Epochs count from 1.
    """

    def __init__(
        self, network: nn.Module, patterns: Sequence[str], unfreeze_epoch: int | None
    ) -> None:
        self._parts = named_parts(network, patterns).requires_grad_(unfreeze_epoch is not None)
        self._unfreeze_epoch = unfreeze_epoch
        self._frozen: bool | None = None

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        # Not at an epoch's start, which a run that resumes within it does not pass.
        frozen = self._unfreeze_epoch is None or trainer.current_epoch + 1 < self._unfreeze_epoch
        if frozen != self._frozen:
            self._frozen = frozen
            self._parts.train(not frozen)  # or BatchNorm's statistics would move

    def on_before_optimizer_step(self, *_: Any) -> None:
        if self._frozen:
            self._parts.zero_grad(set_to_none=True)
