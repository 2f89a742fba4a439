"""The LightningModule that trains any network for any stage."""

import logging
import math
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor
from torch.nn import functional

from mi_dl.config.settings import Config
from mi_dl.errors import DataError
from mi_dl.features.base import Stage
from mi_dl.models.network import Network
from mi_dl.progress import progress_bar

_WARM_UP_SHARE = 0.15

logger = logging.getLogger(__name__)


def seed_torch(*parts: int) -> None:
    torch.manual_seed(int(np.random.SeedSequence(parts).generate_state(1)[0]))


def _one_cycle(progress: float) -> float:
    """A linear rise, then a cosine to zero, as a factor on the learning rate."""
    if progress < _WARM_UP_SHARE:
        return progress / _WARM_UP_SHARE
    return 0.5 + 0.5 * math.cos(math.pi * (progress - _WARM_UP_SHARE) / (1 - _WARM_UP_SHARE))


def _cross_entropy(logits: Tensor, targets: Tensor) -> Tensor:
    """Of each row, as the mean over the members of (batch, members, classes) logits."""
    return -(targets[:, None] * logits.float().log_softmax(dim=-1)).sum(dim=-1).mean(dim=1)


class StageModule(LightningModule):
    """Totals stay on the device during an epoch, so that no step waits for it."""

    class_weights: Tensor

    def __init__(
        self, network: Network, config: Config, fold: int, stage: Stage, class_weights: np.ndarray
    ) -> None:
        super().__init__()
        self.network = network
        self.history: list[dict[str, float]] = []
        self._config, self._fold, self._stage = config, fold, stage
        self.register_buffer("class_weights", torch.from_numpy(class_weights), persistent=False)
        self._totals: dict[str, Tensor] = {}

    def _count(self, part: str, losses: Tensor, logits: Tensor, targets: Tensor) -> None:
        chosen = logits.detach().mean(dim=1).argmax(dim=1, keepdim=True)
        hits = (targets.gather(1, chosen)[:, 0] == targets.amax(dim=1)) * targets.sum(dim=1)
        sums = torch.stack([losses.detach().sum(), hits.sum(), targets.sum()])
        self._totals[part] = self._totals.get(part, 0) + sums

    def on_train_epoch_start(self) -> None:
        # Dropout and augmentation then do not depend on where a run was resumed.
        seed_torch(self._config.trainer.seed, self._fold, self.current_epoch, self.global_rank)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        settings = self._config.trainer
        if settings.schedule == "one-cycle":
            # Set from the epoch rather than by a scheduler's count of steps, which would be wrong
            # after resuming on another number of devices.
            epochs = self.current_epoch + (batch_idx + 0.5) / self.trainer.num_training_batches
            factor = _one_cycle(epochs / settings.epochs(self._stage))
            self.trainer.optimizers[0].param_groups[0]["lr"] = factor * settings.peak_rate(
                self._stage
            )

    def training_step(self, batch: dict[str, Tensor]) -> Tensor:
        logits, side = self.network.member_logits(batch["inputs"])
        losses = _cross_entropy(logits, batch["targets"] * self.class_weights)
        self._count("train", losses, logits, batch["targets"])
        return losses.mean() if side is None else losses.mean() + self._side_loss(side, batch)

    def _side_loss(self, side: Tensor, batch: dict[str, Tensor]) -> Tensor:
        """`side` holds the sites' logits, then the statements'."""
        settings, sites, statements = self._config.trainer, batch["sites"], batch["statements"]
        site_logits, logits = side.float().split([sites.shape[1], statements.shape[1]], dim=-1)
        loss = 0 * side.sum()  # under DDP every weight must get a gradient
        if sites.shape[1] and self._stage == "detection":
            loss = loss + settings.site_task * _cross_entropy(site_logits, sites).mean()
        if statements.shape[1]:
            said = statements[:, None].expand_as(logits)
            loss = loss + settings.side_task * functional.binary_cross_entropy_with_logits(
                logits, said
            )
        return loss

    def validation_step(self, batch: dict[str, Tensor]) -> None:
        logits = self.network(batch["inputs"])[:, None]
        self._count(
            "validation",
            _cross_entropy(logits, batch["targets"] * self.class_weights),
            logits,
            batch["targets"],
        )

    def on_train_epoch_end(self) -> None:
        figures: dict[str, float] = {}
        for part, totals in self._totals.items():
            loss, hits, rows = self.trainer.strategy.reduce(totals, reduce_op="sum").tolist()
            figures |= {f"{part}_loss": loss / rows, f"{part}_accuracy": hits / rows}
        self._totals = {}
        epoch = self.current_epoch + 1
        if not all(map(math.isfinite, figures.values())):
            raise DataError(
                f"Training diverged in epoch {epoch} of {self._stage}. Start a new run with a "
                "lower --trainer.learning_rate, or with --trainer.precision 32-true."
            )
        self.history.append({"epoch": epoch, **figures})
        if self.logger:
            self.logger.log_metrics(figures, step=epoch)
        text = "  ".join(f"{name.replace('_', ' ')} {value:.3f}" for name, value in figures.items())
        logger.info(
            "fold %d %s epoch %d/%d  %s",
            self._fold,
            self._stage,
            epoch,
            self.trainer.max_epochs,
            text,
        )

    def configure_optimizers(self) -> torch.optim.Optimizer:
        settings = self._config.trainer
        rate = settings.peak_rate(self._stage)
        return torch.optim.AdamW(
            self.parameters(), rate, weight_decay=settings.weight_decay, fused=True
        )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["history"] = self.history

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = checkpoint["history"]


class EpochProgress(Callback):
    """A bar over an epoch's steps. It shows no loss, so it never waits for a GPU."""

    def __init__(self, label: str) -> None:
        self._label, self._bar = label, ExitStack()

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        steps = int(trainer.num_training_batches)
        self._update = self._bar.enter_context(progress_bar(self._label, steps))

    def on_train_batch_end(self, *arguments: Any, **named: Any) -> None:
        self._update(advance=1)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar.close()

    def on_exception(self, *arguments: Any, **named: Any) -> None:
        self._bar.close()
