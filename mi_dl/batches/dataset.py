"""The map-style Dataset of one set of one stage."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, get_worker_info

from mi_dl.batches.augmentation import Augmentation
from mi_dl.batches.batch import Batch
from mi_dl.batches.shared_memory import SharedBuffers
from mi_dl.batches.stage_data import StageData
from mi_dl.batches.stored_inputs import StoredInputs
from mi_dl.transforms.building import Chain

Sample = tuple[Tensor, ...]
# Our samplers also give (sample, which of its record's single beats), or None for a filler.
Index = int | tuple[int, int] | None


@dataclass(frozen=True, eq=False)
class Fetched(Sequence[Sample]):
    """A batch that was read in one go. To any `collate_fn` it is the usual list of samples.

    `buffer` says where in shared memory a worker has put its inputs.
    """

    batch: Batch
    buffer: tuple[SharedBuffers, int] | None = None

    def __len__(self) -> int:
        return len(self.batch.inputs)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[one] for one in range(len(self))[index]]
        return self.batch.samples(index)


def as_batch(fetched: Any) -> Any:
    """Our loaders' `collate_fn`, which is given a `Fetched`."""
    if fetched.buffer is None:
        return fetched.batch
    buffers, number = fetched.buffer
    return buffers.parcel(number, fetched.batch)


class StageDataset(Dataset[Sample]):
    """(inputs, targets) for each of a stage's `rows`: a beat, a median beat, a strip or features.

    A network's covariates come third.

    Args:
        augment: "later" leaves it to `BeatDataModule`, which does it on the Trainer's device.

    Attributes:
        labels: (samples,) the class, or -1 for several; (samples, classes) for multilabel.
        patients: (samples,) a number for each patient.
    """

    def __init__(
        self, data: StageData, rows: np.ndarray, augment: Literal["never", "now", "later"] = "never"
    ) -> None:
        # It keeps no hold on `data`, so that a spawned worker is sent arrays of labels only.
        prepared, truth = data.prepared, data.labels.truth.astype(np.int64)
        self.rows = rows
        self.inputs = StoredInputs(prepared.caches, data.columns)
        self.buffers: SharedBuffers | None = None
        self._records = prepared.records[rows]
        self.labels = torch.from_numpy(truth[self._records])
        self.patients = torch.from_numpy(prepared.patients[self._records])
        self._by_record = {
            "targets": data.labels.shares,
            "labels": truth,
            "patients": prepared.patients,
            "side": data.side,
        }
        if data.config.network_covariates:
            self._by_record["covariates"] = prepared.covariates
        self._stage, self._class_weights = data.stage, data.class_weights
        self._augmentation = None if augment == "never" else Augmentation.of(data.config)
        self._later = augment == "later" and self._augmentation is not None
        self._transforms = Chain() if self._later else data.config.build_transforms()
        blends = self._augmentation and self._augmentation.blends_single_beats
        self.beat_counts = prepared.beat_counts[self._records] if blends else None

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int | slice) -> Sample:
        """A slice gives a batch, as that of a TensorDataset does."""
        if isinstance(index, slice):
            if not (indices := range(len(self))[index]):
                raise IndexError(f"{index} selects none of the {len(self)} samples.")
            return self._fetch(indices, None).batch.samples(slice(None))
        return self._fetch([int(index)], None)[0]

    def __getitems__(self, indices: Sequence[Index]) -> Fetched:
        # The buffers have the shape that a sample has before its transforms.
        shares_memory = get_worker_info() and not len(self._transforms)
        return self._fetch(indices, self.buffers if shares_memory else None)

    def _rows_to_read(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The samples, and their rows followed by those of any single beats."""
        samples = indices if indices.ndim == 1 else indices[:, 0]
        rows = self.rows[samples]
        if self.beat_counts is None:
            return samples, rows
        if indices.ndim == 1:
            beats = (torch.rand(len(rows)).numpy() * self.beat_counts[samples]).astype(int)
        else:
            beats = indices[:, 1]
        # A record's single beats follow its median beat in the cache.
        return samples, np.concatenate([rows, rows + 1 + beats])

    def _fetch(self, indices: Sequence[Index], buffers: SharedBuffers | None) -> Fetched:
        filler = indices[0] is None
        samples, rows = self._rows_to_read(np.asarray([0] if filler else indices))
        number = buffers.claim(len(rows)) if buffers else None
        if buffers and number is not None:
            inputs = torch.from_numpy(self.inputs.read(rows, buffers.array(number, len(rows))))
        else:
            inputs = self.inputs.take(rows)
        records, size = self._records[samples], len(samples)
        labels: dict[str, Any] = {
            name: torch.from_numpy(values[records]) for name, values in self._by_record.items()
        }
        batch = Batch(
            inputs=inputs[:size],
            records=torch.from_numpy(records),
            class_weights=torch.from_numpy(self._class_weights),
            kind=self._stage.target.kind,
            heads=self._stage.heads,
            filler=filler,
            awaits_augmentation=self._augmentation is not None,
            single_beats=inputs[size:] if len(rows) > size else None,
            **labels,
        )
        if self._augmentation and not self._later:
            batch = self._augmentation(batch)
        batch.inputs = self._transforms.applied_to(batch.inputs)
        return Fetched(batch, (buffers, number) if buffers and number is not None else None)
