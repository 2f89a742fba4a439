"""The LightningDataModule: one stage of one fold, for any Trainer or for a plain loop."""

import logging
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Self, cast, get_args

import numpy as np
import torch
from pytorch_lightning import LightningDataModule, Trainer
from pytorch_lightning.trainer.states import TrainerStatus
from torch.utils.data import DataLoader

from mi_dl.argument_checks import check_choice, check_count
from mi_dl.batches.augmentation import Augmentation
from mi_dl.batches.batch import Batch
from mi_dl.batches.dataset import StageDataset, as_batch
from mi_dl.batches.prepared_cohort import (
    PreparedCohort,
    open_cohort,
    prepare_cohort,
    with_digests,
    with_injuries,
)
from mi_dl.batches.samplers import ScoringSampler, TrainingSampler, draw_seed
from mi_dl.batches.stored_inputs import StoredInputs
from mi_dl.batches.targets import class_names
from mi_dl.batches.task import Task
from mi_dl.batches.workers import worker_options
from mi_dl.config.loading import ConfigSource, flatten, given_settings, load_config
from mi_dl.config.settings import Config
from mi_dl.datasets.arrays import cohort_of_arrays
from mi_dl.datasets.cohort import Cohort
from mi_dl.datasets.loading import select_records
from mi_dl.errors import UsageError
from mi_dl.features.base import Stage

SetName = Literal["train", "validation", "test"]

logger = logging.getLogger(__name__)


class BeatDataModule(LightningDataModule):
    """A config's data, split, inputs, batch size and augmentation.

    Args:
        config: a preset or a YAML file.
        settings: dotted overrides, such as {"data.root": "data/ptb"}.
        stage: "joint" has the controls and the sites together.
        fold: of a k-fold split.
        batch_size: in place of the config's. It may be changed until a loader is made.
    """

    def __init__(
        self,
        config: str | Path,
        settings: dict[str, Any] | None = None,
        *,
        stage: Stage = "detection",
        fold: int = 1,
        batch_size: int | None = None,
    ) -> None:
        super().__init__()
        check_choice("stage", stage, get_args(Stage))
        check_count("fold", fold, 1)
        self.allow_zero_length_dataloader_with_multiple_devices = True
        self._config = config if isinstance(config, Config) else load_config(config, settings)
        self._names_seed = isinstance(config, Config) or (
            "trainer.seed" in given_settings(config, settings)
        )
        self._stage = stage
        self._fold = fold
        self.batch_size = self._config.trainer.batch_size if batch_size is None else batch_size
        self._arrays: Cohort | None = None
        self._task: Task | None = None
        self._plain_epochs = iter(range(sys.maxsize))  # unlike count(), this pickles
        self._drawn_seed: int | None = None
        self._shared_inputs: StoredInputs | None = None

    @classmethod
    def from_config(
        cls,
        config: ConfigSource,
        settings: Mapping[str, Any] | None = None,
        *,
        stage: Stage = "detection",
        fold: int = 1,
    ) -> Self:
        """The recordings in the files that `data.root` names."""
        return cls(cast(str, config), dict(settings or {}), stage=stage, fold=fold)

    @classmethod
    def from_arrays(
        cls,
        signals: Any,
        labels: Sequence[Any] | np.ndarray,
        patients: Sequence[Any] | np.ndarray,
        fs: float | None = None,
        leads: Sequence[str] | None = None,
        config: ConfigSource = "resnet",
        settings: Mapping[str, Any] | None = None,
        *,
        stage: Stage = "detection",
        fold: int = 1,
        folds: Sequence[int] | np.ndarray | None = None,
    ) -> Self:
        """Recordings that the caller holds. They get the checks, split and cache that files get.

        Args:
            signals: (n, leads, time) in mV, which may be a memory map; or a list of (leads, time)
                arrays or of Records, of any lengths. They are not copied, and must not change.
            labels: as in a manifest: 0 or 1, "MI", "healthy", or sites such as "IMI".
            patients: whose each recording is. No patient will be on two sides of the split.
            fs, leads: the rate in Hz and the names of the leads. Records have their own.
            folds: a split that the data comes with, as a manifest's column `fold` gives it.
        """
        data = cls.from_config(config, settings, stage=stage, fold=fold)
        if "data.root" in flatten(settings or {}):
            raise UsageError("from_arrays reads no files. Leave data.root out of the settings.")
        cohort = cohort_of_arrays(signals, labels, patients, fs, leads, folds)
        data._arrays = select_records(cohort, data._config.data)
        return data

    @classmethod
    def _of_run(cls, task: Task) -> Self:
        data = cls(cast(str, task.config), stage=task.stage, fold=task.fold)
        data._task = task
        return data

    @property
    def classes(self) -> tuple[str, ...]:
        return class_names(self._stage, self._config.data.site_names)

    @property
    def input_shape(self) -> tuple[int, ...]:
        """(channels, time), or (features,), which is known only once they have been selected."""
        return self._config.tensor_shape or self.task.network_shape.inputs

    @property
    def task(self) -> Task:
        """Internal. The first use builds the cache, or opens it."""
        if self._task is None:
            self._task = Task(self._config, self._prepare(), self._fold, self._stage)
            self._warn()
        return self._task

    def _prepare(self) -> PreparedCohort:
        config, device = self._config, self._device
        if self.trainer is None and config.trainer.prepare_on == "device":
            device = torch.accelerator.current_accelerator(check_available=True) or device
        cohort = with_digests(self._arrays) if self._arrays else open_cohort(config.data)
        return with_injuries(config, prepare_cohort(config, *cohort, str(device)), str(device))

    def prepare_data(self) -> None:
        _ = self.task

    def setup(self, stage: str | None = None) -> None:
        _ = self.task

    def teardown(self, stage: str | None = None) -> None:
        """At once, since the Trainer and its loaders are freed only by a garbage collection."""
        if self._shared_inputs is not None:
            self._shared_inputs.release()
        self._shared_inputs = self._drawn_seed = None

    def on_exception(self, exception: BaseException) -> None:
        self.teardown()

    def _warn(self) -> None:
        for warning in self.task.prepared.warnings:
            logger.warning("%s", warning)

    @property
    def _running_trainer(self) -> Trainer | None:
        """A Trainer stays attached when it has finished, but then no longer counts the epochs."""
        running = self.trainer and self.trainer.state.status == TrainerStatus.RUNNING
        return self.trainer if running else None

    @property
    def _device(self) -> torch.device:
        trainer = self._running_trainer
        return trainer.strategy.root_device if trainer else torch.device("cpu")

    def dataset(self, name: SetName, *, augment: bool = True) -> StageDataset:
        """A map-style Dataset of (inputs, targets). Only the training set is augmented."""
        check_choice("name", name, get_args(SetName))
        task = self.task
        if name == "train":
            return StageDataset(task, task.training_rows, "now" if augment else "never")
        return StageDataset(task, task.test_rows if name == "test" else task.validation_rows)

    def _loader(self, dataset: StageDataset, sampler: Any) -> DataLoader[Any]:
        asked = self._config.trainer.num_workers
        return DataLoader(
            dataset,
            batch_size=sampler.batch_size,  # by name, or Lightning cannot rebuild the loader
            sampler=sampler,
            collate_fn=as_batch,
            # Or each pass would draw one of the random numbers that dropout goes on from.
            generator=torch.Generator() if self._running_trainer else None,
            **worker_options(dataset, sampler.batch_size, self._device, asked),
        )

    def _keep_on_device(self, dataset: StageDataset) -> None:
        """Training and validation share one copy, however many loaders are made."""
        if self._shared_inputs is None:
            self._shared_inputs = dataset.inputs
            self._shared_inputs.keep_on(self._device)
        dataset.inputs = self._shared_inputs

    def _seed(self) -> int | None:
        if self._names_seed:
            return self._config.trainer.seed
        if (trainer := self._running_trainer) is None:
            return None
        if self._drawn_seed is None:
            self._drawn_seed = trainer.strategy.broadcast(draw_seed())
        return self._drawn_seed

    def train_dataloader(self) -> DataLoader[Any]:
        check_count("batch_size", self.batch_size, 1)
        task, trainer = self.task, self._running_trainer
        if trainer is None:
            dataset = StageDataset(task, task.rows_of_any_epoch, "now")
        else:
            augment: Any = "never" if cast(Any, trainer).overfit_batches else "later"
            dataset = StageDataset(task, task.rows_of_any_epoch, augment)
            self._keep_on_device(dataset)
        order = self._seed(), self._names_seed, self._plain_epochs
        sampler = TrainingSampler(dataset, self.batch_size, trainer, task, *order)
        loader: Any = self._loader(dataset, sampler)
        # By these, Lightning knows a loader that can go on within an epoch.
        loader.state_dict, loader.load_state_dict = sampler.state_dict, sampler.load_state_dict
        return loader

    def _scoring_loader(self, name: SetName, even: bool = True) -> DataLoader[Any]:
        check_count("batch_size", self.batch_size, 1)
        dataset, trainer = self.dataset(name), self._running_trainer
        if trainer and trainer.state.fn == "fit":  # a single pass would not repay the copy
            self._keep_on_device(dataset)
        sampler = ScoringSampler(dataset, self.batch_size, trainer, even)
        return self._loader(dataset, sampler)

    def val_dataloader(self) -> DataLoader[Any]:
        return self._scoring_loader("validation")

    def test_dataloader(self) -> DataLoader[Any]:
        self._warn()  # again, to stand beside the figures
        return self._scoring_loader("test")

    def predict_dataloader(self) -> DataLoader[Any]:
        return self._scoring_loader("test", even=False)

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        """Augment on the training thread, on its device and before mixed precision begins."""
        if isinstance(batch, Batch) and batch.awaits_augmentation:
            augmentation = Augmentation.of(self._config)
            assert augmentation is not None
            batch = augmentation(batch)
        # Lightning calls only one of the two hooks.
        module = self.trainer and self.trainer.lightning_module
        return module.on_after_batch_transfer(batch, dataloader_idx) if module else batch

    def state_dict(self) -> dict[str, Any]:
        return {} if self._drawn_seed is None else {"seed": self._drawn_seed}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self.trainer is None or self.trainer.state.fn == "fit":
            self._drawn_seed = state_dict.get("seed")

    def __getstate__(self) -> dict[str, Any]:
        # A spawned process opens the cache itself.
        return vars(self) | {"_task": None, "_shared_inputs": None}
