"""The LightningModule that trains any network for any stage."""

import logging
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Any, Literal, Self

import torch
from pytorch_lightning import LightningModule
from pytorch_lightning.utilities.data import extract_batch_size
from pytorch_lightning.utilities.types import LRSchedulerConfig
from torch import Tensor, nn

from mi_dl.argument_checks import check_choice, check_positive, check_range
from mi_dl.batches.batch import Batch
from mi_dl.batches.datamodule import BeatDataModule
from mi_dl.errors import StorageError, UsageError
from mi_dl.lightning_internals import WITHOUT_INSTANTIATOR, attached_trainer, progress_of
from mi_dl.models.network import InnerLogits, listening_to
from mi_dl.targets.infarction import AUXILIARY_WEIGHTS
from mi_dl.targets.kinds import BINARY, KINDS, MULTICLASS, Kind, KindName
from mi_dl.training import losses
from mi_dl.training.checkpoints import (
    FORMAT_VERSION,
    describe_network,
    fitted_to,
    read_checkpoint,
)
from mi_dl.training.epoch_totals import batch_totals, epoch_figures, loss_only_totals
from mi_dl.training.given_batches import as_shares, inputs_and_targets, is_multi_hot, network_inputs
from mi_dl.training.held_out_scores import HeldOutScores
from mi_dl.training.inner_logits import auxiliary_loss, members_behind, weighted_heads
from mi_dl.training.losses import Loss
from mi_dl.training.scalers import fit_scalers
from mi_dl.training.schedules import (
    NEVER,
    OneCycle,
    OptimizerFactory,
    SchedulerFactory,
    scheduler_config,
    set_peak_rate,
)
from mi_dl.training.stored_networks import network_for_checkpoint

_BY_RECORD_IN_VALIDATION = ("auroc", "kappa", "balanced_accuracy")
_ADAMW_RATE = 1e-3
_MULTI_HOT = "These targets give a sample several classes. Pass kind='multilabel' to StageModule"

logger = logging.getLogger(__name__)


class StageModule(LightningModule):
    """A `LightningModule` that trains any network on one target, and logs its metrics.

    It takes the batches of `BeatDataModule`, or of any loader of `(inputs, targets)`. By default it
    minimizes the cross-entropy with AdamW, using the class weights of a `BeatDataModule`.
    [Using PyTorch directly](pytorch.md) lists the metrics that it logs.

    Args:
        network: Any `nn.Module` that maps a batch of inputs to logits of shape (batch, classes). A
            binary target has two logits, for the negative and then the positive class.
        learning_rate: The learning rate. By default it is 0.001, or that of your own `optimizer`.
        weight_decay: The weight decay of AdamW.
        schedule: "constant" keeps the learning rate. "one-cycle" raises the rate to
            `learning_rate`, and then lowers it to 0 by the Trainer's last epoch.
        side_task: The weight in the loss of the auxiliary task that predicts the recording's other
            labels, such as PTB-XL's statements. Every auxiliary task needs one of `mi_dl.models`,
            built with `n_side=data.n_side`, and a config that turns the task on.
        site_task: The weight of the auxiliary task that predicts the site of the infarct.
        finding_task: The weight of the auxiliary task that predicts the infarct's walls, and the
            findings that can look like an infarct.
        kind: "binary", "multiclass" or "multilabel". Only a loader of your own with a multilabel
            target needs it, since by default each sample has one class. Multilabel targets have
            the shape (batch, classes), and hold 1, 0, and -1 or NaN for unknown.
        loss: A function from `(logits, targets)` to a scalar. It replaces the cross-entropy and
            its class weights.
        optimizer: A function from the parameters to an `Optimizer`. It replaces AdamW.
        scheduler: A function from the optimizer to an `LRScheduler`. It replaces `schedule`.

    Attributes:
        network: The network that is trained.
        history: A dictionary of metrics for each finished epoch.

    Raises:
        MiDlError: An argument is out of range, or two arguments contradict each other.

    Examples:
        >>> import mi_dl
        >>> import pytorch_lightning as pl
        >>> data = mi_dl.BeatDataModule.from_config("resnet", {"data.root": "demo/data"})
        >>> network = mi_dl.models.ResNet(data.input_shape, 2, widths=(8, 8), members=1)
        >>> module = mi_dl.StageModule(network, learning_rate=0.003)
        >>> quiet = {"enable_progress_bar": False, "enable_model_summary": False}
        >>> trainer = pl.Trainer(max_epochs=1, **quiet)
        >>> trainer.fit(module, data)
        >>> module.history
        [{'epoch': 1, 'train_loss': ..., 'validation_auroc': ...}]
    """

    def __init__(
        self,
        network: nn.Module,
        learning_rate: float | None = None,
        weight_decay: float = 0.0,
        schedule: Literal["constant", "one-cycle"] = "constant",
        side_task: float = 0.0,
        site_task: float = 0.0,
        finding_task: float = 0.0,
        *,
        kind: KindName | None = None,
        loss: nn.Module | Loss | None = None,
        optimizer: OptimizerFactory | None = None,
        scheduler: SchedulerFactory | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(network, nn.Module):
            raise UsageError(f"network must be an instance of torch.nn.Module, not {network!r}.")
        own_parts = {"loss": loss, "optimizer": optimizer, "scheduler": scheduler}
        _check_own_parts(own_parts, weight_decay, schedule)
        check_choice("schedule", schedule, ("constant", "one-cycle"))
        check_choice("kind", kind, (*KINDS, None))
        numbers = {
            "weight_decay": weight_decay,
            "side_task": side_task,
            "site_task": site_task,
            "finding_task": finding_task,
        }
        for name, value in numbers.items():
            check_range(name, value, 0)
        rate = None if optimizer else _ADAMW_RATE
        if learning_rate is not None:
            check_positive("learning_rate", rate := float(learning_rate))
        # Plain values only: NumPy's would keep a checkpoint from loading without pickle.
        plain = {"learning_rate": rate} | {name: float(value) for name, value in numbers.items()}
        plain_and_text = plain | {"schedule": str(schedule), "kind": kind and str(kind)}
        self.save_hyperparameters(plain_and_text, ignore=["network", *own_parts])
        self.network = network
        self.history: list[dict[str, Any]] = []
        # The class weights that the loss has used, which calibration takes out again.
        self.learned_class_weights: Tensor | None = None
        self._own_loss, self._own_optimizer, self._own_scheduler = loss, optimizer, scheduler
        self._own_parts = [name for name, part in own_parts.items() if part is not None]
        self._parts_left_behind: list[str] = []
        self._totals: dict[str, Tensor] = {}
        self._counted_this_step = False
        self._learned_kind: str | None = None
        self._warned: set[str] = set()
        self._scores = HeldOutScores()
        self._validation: dict[str, float | None] = {}
        # What a run calls in place of the network in training steps.
        self.training_pass: Callable[..., Tensor] | None = None

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | Path | IO[bytes],
        map_location: Any = None,
        *,
        network: nn.Module | None = None,
        **options: Any,
    ) -> Self:
        """Load a module from a checkpoint, without unpickling objects or importing code.

        Args:
            checkpoint_path: The path of the checkpoint file.
            map_location: The device to load the weights onto, by default the CPU.
            network: A network to load the weights into. One of `mi_dl.models` is rebuilt from the
                checkpoint, so pass this only for a network of your own.
            **options: Arguments for `StageModule`. A checkpoint cannot hold your own `loss`,
                `optimizer` or `scheduler`, so pass those again to continue training.

        Returns:
            The module, with its trained `network` and its `history`.

        Raises:
            MiDlError: The file cannot be read, it needs `network`, or its weights do not fit.

        Examples:
            >>> import mi_dl
            >>> import pytorch_lightning as pl
            >>> data = mi_dl.BeatDataModule.from_config("resnet", {"data.root": "demo/data"})
            >>> network = mi_dl.models.ResNet(data.input_shape, 2, widths=(8, 8), members=1)
            >>> quiet = {"enable_progress_bar": False, "enable_model_summary": False}
            >>> trainer = pl.Trainer(max_epochs=1, **quiet)
            >>> trainer.fit(mi_dl.StageModule(network), data)
            >>> trainer.save_checkpoint("mine.ckpt")
            >>> module = mi_dl.StageModule.load_from_checkpoint("mine.ckpt")
            >>> type(module.network).__name__
            'ResNet'
        """
        if not isinstance(checkpoint_path, str | Path):
            raise UsageError("load_from_checkpoint takes the checkpoint's path.")
        path = Path(checkpoint_path)
        checkpoint = read_checkpoint(path)
        if network is None:
            network = network_for_checkpoint(path, checkpoint)
        options.update(weights_only=True, network=network, **WITHOUT_INSTANTIATOR)
        try:
            return super().load_from_checkpoint(path, map_location or "cpu", **options)
        except RuntimeError as error:
            raise StorageError(
                f"{path}: does not fit this {type(network).__name__}. Pass the network that was "
                f"trained as network=... ({error})"
            ) from error

    def forward(self, inputs: Tensor, *covariates: Tensor) -> Tensor:
        return self.network(inputs, *covariates)

    def _optimizer(self) -> torch.optim.Optimizer:
        rate = self.hparams["learning_rate"]
        if self._own_optimizer:
            optimizer = self._own_optimizer(self.parameters())
            if rate is not None:
                set_peak_rate(optimizer, rate)
            return optimizer
        # Under mixed precision, Lightning cannot clip a fused optimizer's gradients.
        clips = attached_trainer(self) is not None and self.trainer.gradient_clip_val
        kernel: dict[str, Any] = {"foreach" if clips else "fused": True}
        decay = self.hparams["weight_decay"]
        return torch.optim.AdamW(
            self.parameters(), rate or _ADAMW_RATE, weight_decay=decay, **kernel
        )

    def configure_optimizers(self) -> Any:
        optimizer = self._optimizer()
        if self._own_scheduler:
            scheduler = self._own_scheduler(optimizer)
        elif self.hparams["schedule"] == "one-cycle":
            scheduler = OneCycle(optimizer, self.trainer, follows_module=True)
        else:
            return optimizer
        return {"optimizer": optimizer, "lr_scheduler": scheduler_config(scheduler)}

    def on_fit_start(self) -> None:
        if left_behind := ", ".join(self._parts_left_behind):
            logger.warning(
                "The checkpoint was trained with its own %s, which it cannot hold. Pass that to "
                "load_from_checkpoint again, or training goes on with the default.",
                left_behind,
            )
        configs = self.trainer.lr_scheduler_configs
        if self.hparams["schedule"] == "one-cycle" and not configs:  # a subclass's own optimizer
            schedulers = (OneCycle(one, self.trainer) for one in self.trainer.optimizers)
            configs += [LRSchedulerConfig(one, interval="step") for one in schedulers]

    def _catch_up(self, batch_idx: int) -> None:
        # A learning-rate finder or a resume may have changed the rate since the optimizer was made.
        for config in self.trainer.lr_scheduler_configs:
            if isinstance(schedule := config.scheduler, OneCycle):
                rate = self.hparams["learning_rate"] if schedule.follows_module else None
                schedule.catch_up(batch_idx, rate)

    def on_train_start(self) -> None:
        fit_scalers(self.network, self.trainer)
        done = progress_of(self.trainer).batches  # of an epoch that is being resumed
        self._catch_up(done if done < self.trainer.num_training_batches else 0)

    def on_train_epoch_start(self) -> None:
        self._catch_up(0)

    def _count(self, part: str, totals: Tensor) -> None:
        self._totals[part] = self._totals.get(part, 0) + totals

    def _kind_of(self, batch: Any, logits: Any) -> Kind:
        stated = self.hparams["kind"]
        if isinstance(batch, Batch):
            if stated not in (None, batch.kind.name):
                raise UsageError(
                    f"kind is {stated}, but this data is {batch.kind.name}. Leave it out."
                )
            self._learned_kind = batch.kind.name
            return batch.kind
        two = isinstance(logits, Tensor) and logits.shape[-1:] == (2,)
        if stated == BINARY.name and not two:
            raise UsageError("For a binary target the network must return two logits, no and yes.")
        return KINDS[stated or self._learned_kind or (BINARY if two else MULTICLASS).name]

    def _warn_once(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            logger.warning("%s", text)

    def _loss(
        self, part: str, batch: Any, logits: Any, heard: Sequence[InnerLogits] = ()
    ) -> Tensor:
        """Of the stage's own target. Also counts the batch towards `part`."""
        given, kind = inputs_and_targets(batch)[1], self._kind_of(batch, logits)
        shares = as_shares(kind, given, logits, type(self.network).__name__)
        members, multi_hot = members_behind(logits, heard), is_multi_hot(kind, batch, given)
        if self._own_loss is not None:
            loss = losses.own_loss(self._own_loss, members, given)
        elif multi_hot:
            raise UsageError(f"{_MULTI_HOT}, or give probabilities that sum to 1.")
        else:
            weights = batch.class_weights if isinstance(batch, Batch) else None
            loss = losses.mean_loss(kind, members, shares, weights)
        if multi_hot:
            self._warn_once(f"{_MULTI_HOT}. Until then they are trained on, but get no metrics.")
            self._count(part, loss_only_totals(loss, len(shares), logits.device))
            logits = logits * math.nan
        elif not (isinstance(batch, Batch) and batch.filler):
            self._count(part, batch_totals(kind, loss, logits, shares))
        else:
            self._count(part, torch.zeros(3, device=logits.device))
        if part != "train":
            self._scores.add(kind, batch, shares, losses.probabilities(kind, logits))
        return loss

    def _auxiliary_loss(self, batch: Any, heard: Sequence[InnerLogits]) -> Tensor | float:
        by_head = {head: self.hparams[name] for name, head in AUXILIARY_WEIGHTS.items()}
        sides = [one.side for one in heard if one.side is not None]
        weights = weighted_heads(batch, by_head) if sides or isinstance(batch, Batch) else {}
        if weights and not sides:
            self._warn_once(
                f"{type(self.network).__name__} does not pass through an auxiliary head, so these "
                f"are not learned: {', '.join(head.name for head in weights)}. Build one of "
                "mi_dl.models with n_side=data.n_side, and call it rather than its parts."
            )
        return sum(auxiliary_loss(side, batch, weights) for side in sides)

    def _score(self, part: str, batch: Any) -> None:
        inputs_and_targets(batch)  # which refuses any other batch
        self._loss(part, batch, self.network(*network_inputs(batch)))

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        inputs_and_targets(batch)  # which refuses any other batch
        with listening_to(self.network) as heard:
            logits = (self.training_pass or self.network)(*network_inputs(batch))
        loss = self._loss("train", batch, logits, heard) + self._auxiliary_loss(batch, heard)
        self._counted_this_step = True
        weighted = isinstance(batch, Batch) and self._own_loss is None
        self.learned_class_weights = batch.class_weights if weighted else None
        # Lightning reads whatever is meant for a bar after every step, and so waits for the GPU.
        has_bar = (
            attached_trainer(self) is not None and self.trainer.progress_bar_callback is not None
        )
        self.log("loss", loss, prog_bar=has_bar, batch_size=len(batch[1]))
        return loss

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        if self._counted_this_step:
            self._counted_this_step = False
            return
        # A subclass's own step. Lightning has divided its loss among the accumulated batches.
        loss = outputs.get("loss") if isinstance(outputs, dict) else None
        loss = None if loss is None else loss * self.trainer.accumulate_grad_batches
        samples = len(batch.inputs) if isinstance(batch, Batch) else extract_batch_size(batch)
        self._count("train", loss_only_totals(loss, samples, self.device))

    def _take_totals(self, part: str) -> dict[str, float | None]:
        totals = self.trainer.strategy.reduce(self._totals.pop(part), reduce_op="sum")
        return epoch_figures(part, totals, self.current_epoch + 1)

    def _log_figures(self, figures: dict[str, Any]) -> None:
        numbers = {name: math.nan if value is None else value for name, value in figures.items()}
        self.log_dict(numbers, sync_dist=True)

    def on_train_epoch_end(self) -> None:
        if "train" not in self._totals:  # resumed from a checkpoint of the epoch's very end
            return
        figures = self._take_totals("train")
        self._log_figures(figures)
        self.history.append({"epoch": self.current_epoch + 1, **figures, **self._validation})
        self._validation = {}
        for config in self.trainer.lr_scheduler_configs:
            if config.frequency == NEVER:
                self._step_on_plateau(config.scheduler, str(config.monitor))

    def _step_on_plateau(self, scheduler: Any, monitor: str) -> None:
        if monitor == "validation_loss" and not self.trainer.enable_validation:
            monitor = "train_loss"
        if (figure := self.trainer.callback_metrics.get(monitor)) is not None:
            scheduler.step(float(figure))
        elif not self.trainer.enable_validation or "validation_loss" in self.history[-1]:
            raise UsageError(f"The scheduler watches {monitor!r}, which is not logged. Log it.")

    def validation_step(self, batch: Any, batch_idx: int = 0) -> None:
        self._score("validation", batch)

    def on_validation_epoch_end(self) -> None:
        if "validation" not in self._totals:
            return
        by_record = self._scores.take(self.trainer.world_size).metrics()
        figures = {f"validation_{name}": by_record[name] for name in _BY_RECORD_IN_VALIDATION}
        figures = {**self._take_totals("validation"), **figures}
        self._log_figures(figures)
        if not self.trainer.sanity_checking and self.trainer.state.fn == "fit":
            self._validation = figures

    def test_step(self, batch: Any, batch_idx: int = 0) -> None:
        self._score("test", batch)

    def on_test_epoch_end(self) -> None:
        if self._totals.pop("test", None) is None:
            return
        scored = self._scores.take(self.trainer.world_size)
        self._log_figures(scored.metrics() | scored.counts())
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        target = data.stage_data.stage.target if isinstance(data, BeatDataModule) else None
        for caution in scored.cautions(target):
            if self.trainer.is_global_zero:
                logger.warning("%s", caution)

    def predict_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        """(batch, classes) probabilities, not calibrated. The batch may be inputs alone."""
        logits = self.network(*network_inputs(batch))
        return losses.probabilities(self._kind_of(batch, logits), logits)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["format_version"] = FORMAT_VERSION
        checkpoint["network"] = describe_network(self.network)
        checkpoint["history"] = self.history
        checkpoint["kind"] = self._learned_kind
        checkpoint["own_parts"] = self._own_parts
        checkpoint["class_weights"] = self.learned_class_weights
        if "train" in self._totals:  # in the middle of an epoch
            totals = self.trainer.strategy.reduce(self._totals["train"].clone(), reduce_op="sum")
            checkpoint["train_totals"] = totals.tolist()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        resuming = attached_trainer(self) is not None and self.trainer.state.fn == "fit"
        missing = [name for name in checkpoint.get("own_parts", []) if name not in self._own_parts]
        if resuming and missing:
            raise UsageError(
                f"This checkpoint was trained with its own {', '.join(missing)}. To resume it, "
                "give the same to StageModule."
            )
        self._parts_left_behind = missing
        checkpoint["state_dict"] = fitted_to(self.state_dict(), checkpoint["state_dict"])
        self.history = checkpoint.get("history", [])
        self.learned_class_weights = checkpoint.get("class_weights")
        self._learned_kind = checkpoint.get("kind")
        self._totals, self._validation = {}, {}
        if resuming and "train_totals" in checkpoint:
            device = self.trainer.strategy.root_device
            totals = torch.tensor(checkpoint["train_totals"], device=device)
            self._totals["train"] = totals * self.trainer.is_global_zero


def _check_own_parts(parts: dict[str, Any], weight_decay: float, schedule: str) -> None:
    for name, part in parts.items():
        if part is not None and (not callable(part) or (name == "loss" and isinstance(part, type))):
            takes = {"loss": "logits and targets", "optimizer": "parameters"}.get(name, "optimizer")
            raise UsageError(f"{name} must be a function of the {takes}, not {part!r}.")
    if parts["optimizer"] and weight_decay:
        raise UsageError("weight_decay is that of our AdamW. Give yours to your own optimizer.")
    if parts["scheduler"] and schedule != "constant":
        raise UsageError(f"Give a scheduler or schedule={schedule!r}, not both.")
