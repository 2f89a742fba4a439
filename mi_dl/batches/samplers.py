"""Which samples each device gets, and in what order.

Both are `DistributedSampler`s, which tells Lightning that they share the samples out themselves.
Its own would repeat some, and these would then be scored twice.
"""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Trainer
from torch.utils.data import DistributedSampler

from mi_dl.batches.dataset import Index, StageDataset
from mi_dl.batches.stage_rows import StageRows
from mi_dl.lightning_internals import progress_of


def draw_seed() -> int:
    """From torch's generator, so that `seed_everything` decides it."""
    return int(torch.randint(2**62, ()))


class _OneDevicesShare(DistributedSampler[Index]):
    """`trainer` is the one that asked for the loader; None in a plain loop."""

    def __init__(self, dataset: StageDataset, batch_size: int, trainer: Trainer | None) -> None:
        size, rank = (trainer.world_size, trainer.global_rank) if trainer else (1, 0)
        super().__init__(dataset, size, rank, shuffle=False)
        self.batch_size = batch_size


class ScoringSampler(_OneDevicesShare):
    """Each sample once, in the same batches on any number of devices.

    With `even`, a device that would be a batch short gets a filler, since DDP waits for all.
    """

    def __init__(
        self, dataset: StageDataset, batch_size: int, trainer: Trainer | None, even: bool
    ) -> None:
        super().__init__(dataset, batch_size, trainer)
        batch_of = np.arange(len(dataset)) // batch_size
        own = np.flatnonzero(batch_of % self.num_replicas == self.rank).tolist()
        batches = -(-len(dataset) // batch_size)
        short = even and 0 < batches % self.num_replicas <= self.rank
        self._own: list[Index] = [*own, None] if short else [*own]

    def __len__(self) -> int:
        return len(self._own)

    def __iter__(self) -> Iterator[Index]:
        return iter(self._own)


class TrainingSampler(_OneDevicesShare):
    """A step's samples depend on the seed, the epoch and the step alone, so training can resume.

    Args:
        dataset: of every sample that some epoch may take.
        seed: None draws one for each epoch.
        even: make all batches one size, as a run does, by repeating a few samples. That size is
            then `batch_size`, and may be below the one that was asked for.
        plain_epochs: numbers the passes that no Trainer counts.
    """

    def __init__(
        self,
        dataset: StageDataset,
        batch_size: int,
        trainer: Trainer | None,
        rows: StageRows,
        seed: int | None,
        even: bool,
        plain_epochs: Iterator[int],
    ) -> None:
        super().__init__(dataset, batch_size, trainer)
        self._beat_counts = dataset.beat_counts
        self._sample_of_row = np.zeros(dataset.rows.max(initial=0) + 1, int)
        self._sample_of_row[dataset.rows] = np.arange(len(dataset))
        self._trainer, self._rows, self._seed, self._even = trainer, rows, seed, even
        self._plain_epochs = plain_epochs
        self._resuming = False
        self.num_samples = -(-len(rows.training) // self.num_replicas)
        self._steps = -(-self.num_samples // batch_size)
        if even:
            self.batch_size = -(-self.num_samples // self._steps)
            self.num_samples = self._steps * self.batch_size
        elif self.num_samples % batch_size == 1:
            self.num_samples += 1  # batch normalisation refuses a batch of one

    def __iter__(self) -> Iterator[Index]:
        return chain.from_iterable(self._batches())

    def _batches(self) -> Iterator[Iterable[Index]]:
        epoch, first = self._position()
        seed = draw_seed() if self._seed is None else self._seed
        # This runs between the steps, so all that can be is done once an epoch.
        own = self._sample_of_row[self._order(seed, epoch)]
        whole = len(own) - len(own) % self.batch_size
        batches = np.sort(own[:whole].reshape(-1, self.batch_size)).tolist()
        batches.append(sorted(own[whole:].tolist()))
        for step, samples in enumerate(batches[first : self._steps], first):
            if self._beat_counts is None:
                yield samples
            else:
                rng = np.random.default_rng([seed, epoch, step, self.rank])
                yield zip(samples, rng.integers(self._beat_counts[samples]).tolist(), strict=True)

    def _order(self, seed: int, epoch: int) -> np.ndarray:
        rng = np.random.default_rng([seed, epoch])
        rows = rng.permutation(self._rows.for_epoch(seed, epoch))
        rows = np.resize(rows, self.num_samples * self.num_replicas)
        turn = self.batch_size if self._even else 1
        return rows.reshape(-1, self.num_replicas, turn)[:, self.rank].ravel()

    def _position(self) -> tuple[int, int]:
        """The epoch, and the step to begin it with.

        Not from `set_epoch`: workers ask for a resumed epoch's samples before Lightning calls it.
        """
        if self._trainer is None:
            return next(self._plain_epochs), 0
        resuming, self._resuming = self._resuming, False
        done, at_last_batch, uncounted = progress_of(self._trainer)
        if done and (done >= self._steps or at_last_batch):
            # The checkpoint is from an epoch's end, which Lightning may have yet to count.
            return self._trainer.current_epoch + uncounted, 0
        return self._trainer.current_epoch, done if resuming else 0

    def state_dict(self) -> dict[str, Any]:
        """Empty, as the Trainer's own checkpoint holds the epoch and the step."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._resuming = True
