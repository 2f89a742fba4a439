"""The LightningDataModule: the cached rows, served in whole batches for one fold and stage."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from mi_dl.batches.augmentation import augment
from mi_dl.batches.prepared_cohort import PreparedCohort, prepare_cohort
from mi_dl.batches.splits import TRAIN, VALIDATION
from mi_dl.batches.targets import side_statements, side_targets, stage_targets
from mi_dl.config.settings import Config
from mi_dl.datasets.cohort import Cohort
from mi_dl.errors import DataError
from mi_dl.features.base import BeatTensor, FeatureSet, Stage
from mi_dl.features.selection import select_features


@dataclass(frozen=True, eq=False)
class Task:
    """One stage of one fold.

    `targets`, and the side task's `sites` and `statements`, have a row for each entry of the
    cohort. The last two have no columns where they are not learned.
    """

    fold: int
    stage: Stage
    training_rows: np.ndarray
    validation_rows: np.ndarray
    targets: np.ndarray
    sites: np.ndarray
    statements: np.ndarray
    columns: list[int] | None


def take_inputs(values: np.ndarray, rows: np.ndarray, columns: list[int] | None) -> np.ndarray:
    return values[rows] if columns is None else np.ascontiguousarray(values[rows][:, columns])


def labelled_rows(rows: np.ndarray, records: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Those of `rows` whose record has a target."""
    return rows[targets.sum(axis=1)[records[rows]] > 0]


class _Batches(Dataset[dict[str, Tensor]]):
    """An item is a whole batch, which spares a Python call and a copy for every beat."""

    def __init__(self, count: int, batch: Callable[[int], dict[str, np.ndarray]]) -> None:
        self._count, self._batch = count, batch

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, step: int) -> dict[str, Tensor]:
        return {name: torch.from_numpy(array) for name, array in self._batch(step).items()}


class BeatDataModule(LightningDataModule):
    """Builds its rows on `device` at first use. Call `select` before each fit."""

    task: Task

    def __init__(self, config: Config, cohort: Cohort, digests: list[str], device: str) -> None:
        super().__init__()
        self._config, self._cohort, self._digests, self._device = config, cohort, digests, device
        self._order: tuple[int, np.ndarray] | None = None

    @cached_property
    def prepared(self) -> PreparedCohort:
        return prepare_cohort(self._config, self._cohort, self._digests, self._device)

    def select(self, fold: int, stage: Stage) -> Task:
        prepared, config = self.prepared, self._config
        entries, records = prepared.cohort.entries, prepared.rows.records
        targets = stage_targets(entries, stage, prepared.sites, config.trainer.soft_labels)
        features = config.features if isinstance(config.features, FeatureSet) else None
        # Selection and the classical classifiers can take only one label a row.
        if stage != "detection" and (features or not config.trainer.multi_site):
            targets[[entry.mi and entry.site is None for entry in entries]] = 0
        training, validation = (
            labelled_rows(rows, records, targets)
            for rows in (prepared.rows_of(fold, TRAIN), prepared.rows_of(fold, VALIDATION))
        )
        if len(training) == 0:
            raise DataError(
                f"{prepared.cohort.root}: no training record of fold {fold} names a site. Label "
                "more records, or choose another --split.seed."
            )
        if features and stage == "detection":
            training = training[:: features.block]
        columns = self._columns(features, stage, training, targets) if features else None
        statements = side_statements(prepared.entries_of(fold, TRAIN))
        said = side_targets(entries, statements if config.trainer.side_task else [])
        sites = stage_targets(
            entries, "localization", prepared.sites if config.trainer.site_task else ()
        )
        self.task = Task(fold, stage, training, validation, targets, sites, said, columns)
        self._order = None
        return self.task

    def _columns(
        self, features: FeatureSet, stage: Stage, training: np.ndarray, targets: np.ndarray
    ) -> list[int]:
        rows, settings = self.prepared.rows, self._config.selection
        allowed = features.columns(stage, self.prepared.preprocessing.leads)
        detecting = stage == "detection"
        best = select_features(
            take_inputs(rows.values, training, allowed),
            targets[rows.records[training]].argmax(axis=1),
            ("t" if detecting else "f") if settings.ranking == "auto" else settings.ranking,
            settings.detection_keep if detecting else settings.localization_keep,
            settings.max_correlation,
        )
        return [allowed[index] for index in best]

    def _batch(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        cached, task = self.prepared.rows, self.task
        return {
            "inputs": take_inputs(cached.values, rows, task.columns),
            "targets": task.targets[cached.records[rows]],
            "sites": task.sites[cached.records[rows]],
            "statements": task.statements[cached.records[rows]],
        }

    def _rank_and_size(self) -> tuple[int, int]:
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)

    def _steps(self, rows: np.ndarray) -> int:
        return -(-len(rows) // (self._config.trainer.batch_size * self._rank_and_size()[1]))

    def _training_batch(self, step: int) -> dict[str, np.ndarray]:
        """Depends on the seed, epoch and step alone, so that a resumed run sees the same data."""
        epoch = self.trainer.current_epoch if self.trainer else 0
        (rank, size), rows = self._rank_and_size(), self.task.training_rows
        if self._order is None or self._order[0] != epoch:
            shuffled = np.random.default_rng([self._config.trainer.seed, epoch]).permutation(rows)
            # A few rows come twice, so that every batch on every rank has one size.
            steps = self._steps(rows)
            self._order = epoch, np.resize(shuffled, (steps, size, -(-len(rows) // (steps * size))))
        rows = np.sort(self._order[1][step, rank])
        batch = self._batch(rows)
        if self._config.augment.single_beats and self.prepared.preprocessing.beats == "median":
            # A record's single beats follow its median beat in the cache.
            rng = np.random.default_rng([self._config.trainer.seed, epoch, step, rank])
            cached = self.prepared.rows
            counts = np.array([cached.notes[record].beats for record in cached.records[rows]])
            batch["single_beats"] = cached.values[rows + 1 + rng.integers(counts)]
        return batch

    def _validation_batch(self, step: int) -> dict[str, np.ndarray]:
        (rank, size), rows = self._rank_and_size(), self.task.validation_rows
        width = -(-len(rows) // (self._steps(rows) * size))
        places = (step * size + rank) * width + np.arange(width)
        batch = self._batch(rows[places % len(rows)])
        # Rows that only fill the batch have no target, so each real one counts once.
        batch["targets"][places >= len(rows)] = 0
        return batch

    def on_after_batch_transfer(self, batch: dict[str, Tensor], dataloader_idx: int) -> Any:
        """Augment on the device, and in float32, as this comes before mixed precision begins."""
        features, settings = self._config.features, self._config.augment
        if self.trainer and self.trainer.training and isinstance(features, BeatTensor):
            single_beats = batch.get("single_beats")
            batch["inputs"] = augment(batch["inputs"], single_beats, features, settings)
        return batch

    def _loader(self, batches: _Batches) -> DataLoader[dict[str, Tensor]]:
        pinned = self._device.startswith("cuda")
        # A generator of its own, or the loader would draw from the one that augmentation uses.
        return DataLoader(batches, batch_size=None, pin_memory=pinned, generator=torch.Generator())

    def train_dataloader(self) -> DataLoader[dict[str, Tensor]]:
        return self._loader(_Batches(self._steps(self.task.training_rows), self._training_batch))

    def val_dataloader(self) -> DataLoader[dict[str, Tensor]]:
        return self._loader(
            _Batches(self._steps(self.task.validation_rows), self._validation_batch)
        )
