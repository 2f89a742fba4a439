"""The LightningDataModule: one stage of one fold, for any Trainer or for a plain loop."""

import logging
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

from pytorch_lightning import LightningDataModule, Trainer
from pytorch_lightning.trainer.states import TrainerStatus

from mi_dl.argument_checks import check_choice, check_count
from mi_dl.batches.loaders import ScoringLoader, TrainingLoader
from mi_dl.batches.prepared_cohort import PreparedCohort, open_cohort, prepare_cohort, with_injuries
from mi_dl.batches.targets import class_names
from mi_dl.batches.task import Task
from mi_dl.config.loading import load_config
from mi_dl.config.settings import Config
from mi_dl.features.base import BeatTensor, Stage

logger = logging.getLogger(__name__)


class BeatDataModule(LightningDataModule):
    """A config's data, split, inputs, batch size and augmentation. Make one with `from_config`."""

    def __init__(
        self, config: Config, stage: Stage, fold: int, prepared: PreparedCohort | None = None
    ) -> None:
        super().__init__()
        check_choice("stage", stage, get_args(Stage))
        check_count("fold", fold, 1)
        self.allow_zero_length_dataloader_with_multiple_devices = True
        self._config = config
        self._stage = stage
        self._fold = fold
        self._task = Task(config, prepared, fold, stage) if prepared else None
        self._plain_epochs = iter(range(sys.maxsize))  # unlike count(), this pickles

    @classmethod
    def from_config(
        cls,
        config: str | Path,
        settings: Mapping[str, Any] | None = None,
        *,
        stage: Stage = "detection",
        fold: int = 1,
    ) -> "BeatDataModule":
        """Take a preset or a YAML file, and dotted overrides such as {"data.root": "data/ptb"}.

        `stage` is "detection", "localization", or "joint" for the controls and sites together.
        """
        return cls(load_config(config, settings), stage, fold)

    @property
    def classes(self) -> tuple[str, ...]:
        return class_names(self._stage, self._config.data.site_names)

    @property
    def input_shape(self) -> tuple[int, ...]:
        """(channels, time), or (features,), which is known only once they have been selected."""
        if isinstance(self._config.features, BeatTensor):
            return self._config.features.shape(len(self._config.preprocess.leads))
        return self.task.network_shape.inputs

    @property
    def task(self) -> Task:
        """Internal. The first use builds the cache, or opens it."""
        if self._task is None:
            prepared = prepare_cohort(self._config, *open_cohort(self._config.data), "cpu")
            prepared = with_injuries(self._config, prepared, "cpu")
            self._task = Task(self._config, prepared, self._fold, self._stage)
            self._warn()
        return self._task

    def prepare_data(self) -> None:
        _ = self.task

    def setup(self, stage: str | None = None) -> None:
        _ = self.task

    def _warn(self) -> None:
        for warning in self.task.prepared.warnings:
            logger.warning("%s", warning)

    @property
    def _running_trainer(self) -> Trainer | None:
        """A Trainer stays attached when it has finished, but then no longer counts the epochs."""
        running = self.trainer and self.trainer.state.status == TrainerStatus.RUNNING
        return self.trainer if running else None

    def train_dataloader(self) -> TrainingLoader:
        return TrainingLoader(self.task, self._running_trainer, self._plain_epochs)

    def val_dataloader(self) -> ScoringLoader:
        return ScoringLoader(self.task, self._running_trainer, self.task.validation_rows)

    def test_dataloader(self) -> ScoringLoader:
        self._warn()  # again, to stand beside the figures
        return ScoringLoader(self.task, self._running_trainer, self.task.test_rows)

    def predict_dataloader(self) -> ScoringLoader:
        return ScoringLoader(self.task, self._running_trainer, self.task.test_rows, even=False)

    def __getstate__(self) -> dict[str, Any]:
        # A spawned process opens the cache itself; pickling would copy all of it.
        return vars(self) | {"_task": None}
