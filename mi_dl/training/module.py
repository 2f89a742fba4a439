"""The LightningModule that trains any network for any stage."""

import math
from pathlib import Path
from typing import IO, Any, Literal, Self

import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn
from torch.nn import functional

from mi_dl.argument_checks import check_choice, check_positive, check_range
from mi_dl.batches.batch import Batch
from mi_dl.batches.datamodule import BeatDataModule
from mi_dl.errors import DataError, StorageError, UsageError
from mi_dl.models.mlp import MLP
from mi_dl.models.network import Network
from mi_dl.training.checkpoints import FORMAT_VERSION, describe_network, read_checkpoint
from mi_dl.training.held_out_scores import HeldOutScores
from mi_dl.training.stored_networks import network_for_checkpoint

_WARM_UP_SHARE = 0.15
_BY_RECORD_IN_VALIDATION = ("auroc", "kappa", "balanced_accuracy")


def _one_cycle(progress: float) -> float:
    """A linear rise, then a cosine to zero, as a factor on the learning rate."""
    if progress < _WARM_UP_SHARE:
        return progress / _WARM_UP_SHARE
    return 0.5 + 0.5 * math.cos(math.pi * (progress - _WARM_UP_SHARE) / (1 - _WARM_UP_SHARE))


def _cross_entropy(logits: Tensor, targets: Tensor) -> Tensor:
    """Of each row, as the mean over the members of (batch, members, classes) logits."""
    return -(targets[:, None] * logits.float().log_softmax(dim=-1)).sum(dim=-1).mean(dim=1)


def _binary_cross_entropy(logits: Tensor, targets: Tensor) -> Tensor:
    """The mean over (batch, members, labels) logits, where an unknown label counts as 0."""
    said = targets[:, None].expand_as(logits)
    return functional.binary_cross_entropy_with_logits(
        logits, said.clamp(min=0), (said >= 0).float()
    )


class StageModule(LightningModule):
    """Trains `network`, any module from inputs to logits, on a `BeatDataModule`.

    Args:
        learning_rate, weight_decay: of AdamW.
        schedule: "one-cycle" rises to `learning_rate` and falls to 0 by the Trainer's last epoch.
        side_task, site_task, finding_task: weights, for a network that has a side head.

    Attributes:
        history: the figures of each finished epoch.
    """

    def __init__(
        self,
        network: nn.Module,
        learning_rate: float = 1e-3,
        weight_decay: float = 0.0,
        schedule: Literal["constant", "one-cycle"] = "constant",
        side_task: float = 0.0,
        site_task: float = 0.0,
        finding_task: float = 0.0,
    ) -> None:
        super().__init__()
        if not isinstance(network, nn.Module):
            raise UsageError(f"network must be an instance of torch.nn.Module, not {network!r}.")
        check_positive("learning_rate", learning_rate)
        check_choice("schedule", schedule, ("constant", "one-cycle"))
        numbers = {
            "learning_rate": learning_rate,
            "weight_decay": weight_decay,
            "side_task": side_task,
            "site_task": site_task,
            "finding_task": finding_task,
        }
        for name, value in numbers.items():
            check_range(name, value, 0)
        # Plain values only: NumPy's would keep a checkpoint from loading without pickle.
        plain = {name: float(value) for name, value in numbers.items()}
        self.save_hyperparameters(plain | {"schedule": str(schedule)}, ignore="network")
        self.network = network
        self.history: list[dict[str, Any]] = []
        # Loss, hits and rows. They stay on the device, so that no step waits for it.
        self._totals: dict[str, Tensor] = {}
        self._scores = HeldOutScores()
        self._validation: dict[str, float | None] = {}

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | Path | IO[bytes],
        map_location: Any = None,
        *,
        network: nn.Module | None = None,
        **options: Any,
    ) -> Self:
        """As Lightning's, but never unpickling. Pass `network` unless it is of mi_dl.models."""
        if not isinstance(checkpoint_path, str | Path):
            raise UsageError("load_from_checkpoint takes the checkpoint's path.")
        path = Path(checkpoint_path)
        checkpoint = read_checkpoint(path)
        if network is None:
            network = network_for_checkpoint(path, checkpoint)
        options.update(weights_only=True, network=network)
        try:
            return super().load_from_checkpoint(path, map_location or "cpu", **options)
        except RuntimeError as error:
            raise StorageError(
                f"{path}: does not fit this {type(network).__name__}. Pass the network that was "
                f"trained as network=... ({error})"
            ) from error

    def forward(self, inputs: Tensor) -> Tensor:
        return self.network(inputs)

    def setup(self, stage: str) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        training = stage == "fit" and isinstance(data, BeatDataModule)
        if training and isinstance(self.network, MLP) and not self.network.has_scaler:
            self.network.fit_scaler(torch.from_numpy(data.task.inputs(data.task.training_rows)))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(
            self.parameters(),
            self.hparams["learning_rate"],
            weight_decay=self.hparams["weight_decay"],
            # Under mixed precision, Lightning cannot clip a fused optimizer's gradients.
            fused=not self.trainer.gradient_clip_val,
        )

    def _losses(self, part: str, logits: Tensor, batch: Batch) -> Tensor:
        """Of each row, from (batch, members, classes) logits; counted towards `part`."""
        targets = batch.targets
        if logits.ndim != 3 or logits.shape[::2] != targets.shape:
            raise UsageError(
                f"{type(self.network).__name__} must return logits of shape "
                f"{tuple(targets.shape)}, one for each class, not {tuple(logits[:, 0].shape)}."
            )
        losses = _cross_entropy(logits, targets * batch.class_weights)
        chosen = logits.detach().mean(dim=1).argmax(dim=1, keepdim=True)
        hits = (targets.gather(1, chosen)[:, 0] == targets.amax(dim=1)) * targets.sum(dim=1)
        sums = torch.stack([losses.detach().sum(), hits.sum(), targets.sum()])
        self._totals[part] = self._totals.get(part, 0) + sums * (not batch.filler)
        return losses

    def _take_totals(self, part: str) -> dict[str, float]:
        totals = self.trainer.strategy.reduce(self._totals.pop(part), reduce_op="sum")
        loss, hits, rows = totals.tolist()
        if not math.isfinite(loss):
            raise DataError(
                f"Training diverged in epoch {self.current_epoch + 1}. Start a new run with a "
                "lower trainer.learning_rate, or with trainer.precision 32-true."
            )
        return {f"{part}_loss": loss / rows, f"{part}_accuracy": hits / rows}

    def _log_figures(self, figures: dict[str, Any]) -> None:
        numbers = {name: math.nan if value is None else value for name, value in figures.items()}
        self.log_dict(numbers, sync_dist=True)

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        if self.hparams["schedule"] == "one-cycle":
            # Set from the epoch rather than by a scheduler's count of steps, which would be wrong
            # after resuming on another number of devices.
            epochs = self.current_epoch + (batch_idx + 0.5) / self.trainer.num_training_batches
            if self.trainer.max_steps > 0:
                progress = (self.global_step + 0.5) / self.trainer.max_steps
            else:
                progress = epochs / self._last_epoch()
            rate = _one_cycle(progress) * self.hparams["learning_rate"]
            self.trainer.optimizers[0].param_groups[0]["lr"] = rate

    def _last_epoch(self) -> int:
        if not self.trainer.max_epochs or self.trainer.max_epochs < 0:
            raise UsageError("The one-cycle schedule needs the Trainer's max_epochs or max_steps.")
        return self.trainer.max_epochs

    def training_step(self, batch: Batch) -> Tensor:
        if isinstance(self.network, Network):
            logits, side = self.network.member_logits(batch.inputs)
        else:
            logits, side = self.network(batch.inputs)[:, None], None
        loss = self._losses("train", logits, batch).mean()
        if side is not None:
            loss = loss + self._side_loss(side, batch)
        self.log("loss", loss, prog_bar=True, batch_size=len(logits))
        return loss

    def _side_loss(self, side: Tensor, batch: Batch) -> Tensor:
        """`side` holds the sites' logits, then the findings', then the statements'."""
        loss = 0 * side.sum()  # under DDP every weight must get a gradient
        tasks = {
            "site_task": batch.sites,
            "finding_task": batch.findings,
            "side_task": batch.statements,
        }
        if not any(self.hparams[name] for name in tasks):
            return loss
        parts = side.float().split([targets.shape[1] for targets in tasks.values()], dim=-1)
        for (name, targets), logits in zip(tasks.items(), parts, strict=True):
            if targets.shape[1] and self.hparams[name]:
                of = _cross_entropy if name == "site_task" else _binary_cross_entropy
                loss = loss + self.hparams[name] * of(logits, targets).mean()
        return loss

    def on_train_epoch_end(self) -> None:
        if "train" not in self._totals:  # resumed from a checkpoint of the epoch's very end
            return
        figures = self._take_totals("train")
        self._log_figures(figures)
        self.history.append({"epoch": self.current_epoch + 1, **figures, **self._validation})
        self._validation = {}

    def _score(self, batch: Batch) -> Tensor:
        logits = self.network(batch.inputs)
        if not batch.filler:
            self._scores.add(batch, logits)
        return logits

    def _take_scores(self) -> dict[str, float | None]:
        metrics = self._scores.metrics(self.trainer.world_size)
        self._scores = HeldOutScores()
        return metrics

    def validation_step(self, batch: Batch) -> None:
        self._losses("validation", self._score(batch)[:, None], batch)

    def on_validation_epoch_end(self) -> None:
        if "validation" not in self._totals:
            return
        by_record = self._take_scores()
        figures = {f"validation_{name}": by_record[name] for name in _BY_RECORD_IN_VALIDATION}
        figures = {**self._take_totals("validation"), **figures}
        self._log_figures(figures)
        if not self.trainer.sanity_checking:
            self._validation = figures

    def test_step(self, batch: Batch) -> None:
        self._losses("test", self._score(batch)[:, None], batch)

    def on_test_epoch_end(self) -> None:
        if self._totals.pop("test", None) is not None:
            self._log_figures(self._take_scores())

    def predict_step(self, batch: Batch) -> Tensor:
        """(batch, classes) probabilities, not calibrated."""
        return self.network(batch.inputs).float().softmax(dim=-1)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["format_version"] = FORMAT_VERSION
        checkpoint["network"] = describe_network(self.network)
        checkpoint["history"] = self.history
        if "train" in self._totals:  # in the middle of an epoch
            totals = self.trainer.strategy.reduce(self._totals["train"].clone(), reduce_op="sum")
            checkpoint["train_totals"] = totals.tolist()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = checkpoint.get("history", [])
        self._totals = {}
        if self._trainer and self.trainer.state.fn == "fit" and "train_totals" in checkpoint:
            device = self.trainer.strategy.root_device
            totals = torch.tensor(checkpoint["train_totals"], device=device)
            self._totals["train"] = totals * self.trainer.is_global_zero
