"""Loaders that gather a whole batch at once, which spares a call and a copy for every beat.

They are not torch DataLoaders, so Lightning leaves their sharing-out among devices alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Trainer
from torch import Tensor

from mi_dl.batches.augmentation import augment
from mi_dl.batches.batch import Batch
from mi_dl.batches.prefetch import TrainingInputs, ahead
from mi_dl.batches.task import Task
from mi_dl.features.base import BeatTensor


def gather_batch(task: Task, rows: np.ndarray, inputs: Tensor, filler: bool = False) -> Batch:
    records = task.records[rows]
    return Batch(
        inputs=inputs,
        targets=torch.from_numpy(task.targets[records]),
        labels=torch.from_numpy(task.labels[records]),
        records=torch.from_numpy(records),
        patients=torch.from_numpy(task.patients[records]),
        class_weights=torch.from_numpy(task.class_weights),
        sites=torch.from_numpy(task.sites[records]),
        findings=torch.from_numpy(task.findings[records]),
        statements=torch.from_numpy(task.statements[records]),
        filler=filler,
    )


@dataclass
class _Loader:
    """`trainer` is the one that asked for the loader; None in a plain loop."""

    task: Task
    trainer: Trainer | None

    @property
    def _rank(self) -> int:
        return self.trainer.global_rank if self.trainer else 0

    @property
    def _size(self) -> int:
        return self.trainer.world_size if self.trainer else 1

    def _steps(self, rows: np.ndarray) -> int:
        return -(-len(rows) // (self.task.config.trainer.batch_size * self._size))


@dataclass
class ScoringLoader(_Loader):
    """Each row once, in the same batches on any number of devices.

    With `even`, a device that would be a batch short gets a filler, since DDP waits for all.
    """

    rows: np.ndarray
    even: bool = True

    def _starts(self) -> range:
        width = self.task.config.trainer.batch_size
        stop = self._steps(self.rows) * self._size * width if self.even else len(self.rows)
        return range(self._rank * width, stop, self._size * width)

    def __len__(self) -> int:
        return len(self._starts())

    def __iter__(self) -> Iterator[Batch]:
        yield from ahead(self._batch, self._starts())

    def _batch(self, start: int) -> Batch:
        own = self.rows[start : start + self.task.config.trainer.batch_size]
        rows = own if len(own) else self.rows[:1]
        return gather_batch(self.task, rows, torch.from_numpy(self.task.inputs(rows)), not len(own))


@dataclass
class TrainingLoader(_Loader):
    """Which rows a batch has depends on the seed, epoch and step alone, so a run can resume.

    `plain_epochs` numbers the passes that no Trainer counts.
    """

    plain_epochs: Iterator[int]
    _resuming: bool = False

    def __len__(self) -> int:
        return self._steps(self.task.training_rows)

    def __iter__(self) -> Iterator[Batch]:
        # A generator: Lightning takes the iterator before it has restored the epoch and step.
        epoch = self.trainer.current_epoch if self.trainer else next(self.plain_epochs)
        first = self.trainer.fit_loop.batch_idx + 1 if self.trainer and self._resuming else 0
        self._resuming = False
        order = self._order(epoch)
        config, inputs = self.task.config, self._inputs

        def gather(step: int) -> tuple[Batch, Tensor | None]:
            rows = np.sort(order[step])
            batch = gather_batch(self.task, rows, inputs.take(rows)).to(self._device)
            singles = self._single_beat_rows(rows, epoch, step)
            return batch, None if singles is None else inputs.take(singles)

        for batch, single_beats in ahead(gather, range(first, len(order))):
            # Here and not ahead, as it shares torch's random numbers with dropout. It runs on the
            # device, and in float32, since mixed precision has not begun.
            if isinstance(config.features, BeatTensor):
                batch.inputs = augment(batch.inputs, single_beats, config.features, config.augment)
            yield batch

    @property
    def _device(self) -> torch.device:
        return self.trainer.strategy.root_device if self.trainer else torch.device("cpu")

    @cached_property
    def _inputs(self) -> TrainingInputs:
        return TrainingInputs(self.task, self._device)

    def _order(self, epoch: int) -> np.ndarray:
        """(steps, batch): this device's rows."""
        rng = np.random.default_rng([self.task.config.trainer.seed, epoch])
        rows, steps = rng.permutation(self.task.rows_for_epoch(epoch)), len(self)
        # A few rows come twice, so that every batch on every device has one size.
        width = -(-len(rows) // (steps * self._size))
        return np.resize(rows, (steps, self._size, width))[:, self._rank]

    def _single_beat_rows(self, rows: np.ndarray, epoch: int, step: int) -> np.ndarray | None:
        """A record's single beats follow its median beat in the cache."""
        task, config = self.task, self.task.config
        if not (config.augment.single_beats and config.preprocess.beats == "median"):
            return None
        rng = np.random.default_rng([config.trainer.seed, epoch, step, self._rank])
        return rows + 1 + rng.integers(task.beat_counts[task.records[rows]])

    def state_dict(self) -> dict[str, Any]:
        """Empty, as the Trainer's own checkpoint holds the epoch and the step."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._resuming = True
