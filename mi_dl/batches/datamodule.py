"""The LightningDataModule: one stage of one fold, for any Trainer or for a plain loop."""

import logging
import sys
from collections.abc import Mapping, Sequence
from functools import cached_property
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
from mi_dl.batches.drawn_splits import TRAIN
from mi_dl.batches.prepared_cohort import (
    PreparedCohort,
    open_cohort,
    prepare_cohort,
    with_digests,
    with_injuries,
)
from mi_dl.batches.samplers import ScoringSampler, TrainingSampler, draw_seed
from mi_dl.batches.stage_data import StageData, stage_data
from mi_dl.batches.stored_inputs import StoredInputs
from mi_dl.batches.workers import worker_options
from mi_dl.config.loading import ConfigSource, flatten, given_settings, load_config
from mi_dl.config.settings import Config
from mi_dl.datasets.array_columns import implied_targets, is_table
from mi_dl.datasets.arrays import cohort_of_arrays
from mi_dl.datasets.cohort import Cohort
from mi_dl.datasets.loading import select_records
from mi_dl.errors import DataError, UsageError
from mi_dl.targets.infarction import SITE, cascade_target
from mi_dl.targets.resolving import stated_target
from mi_dl.targets.stages import JOINT, UNLABELLED, Stage, chosen_stage, stage_name, stages_of
from mi_dl.transforms.building import Chain

SetName = Literal["train", "validation", "test", "pretraining"]

logger = logging.getLogger(__name__)


class BeatDataModule(LightningDataModule):
    """A `LightningDataModule` that turns recordings into batches for any network.

    It checks and preprocesses the recordings, caches the results, splits them (by patient, unless
    the config says otherwise) and augments the training batches, as `mi-dl train` does. A sample
    is a single beat, a recording's median beat, a strip of signal or a vector of features, as the
    config says. [Use it with your own Trainer or in a plain loop](pytorch.md).

    A batch unpacks as `inputs, targets`. `inputs` has the shape (batch, *input_shape). `targets`
    has the shape (batch, classes), and holds probabilities that `cross_entropy` takes as they are.
    For a multilabel target it holds 1, 0, and -1 for unknown. A batch also has the attributes
    `labels`, `records`, `patients`, `class_weights` and `covariates`.

    Usually you make one with `from_config` or `from_arrays`. The class itself takes the arguments
    of `from_config` and `batch_size`, so that `LightningCLI` can build it.

    Args:
        config: The name of a preset or the path of a YAML file.
        settings: Settings that override the config, by their dotted names.
        stage: The name of the target to learn, as in `from_config`.
        fold: The fold of a k-fold split, counted from 1.
        batch_size: The most samples in a batch, by default the config's `trainer.batch_size`. You
            can change the attribute of this name until a loader is made.

    Examples:
        >>> import mi_dl
        >>> data = mi_dl.BeatDataModule("resnet", {"data.root": "demo/data"}, batch_size=4)
        >>> data.input_shape, data.classes
        ((12, 82), ('no MI', 'MI'))
        >>> batch = next(iter(data.train_dataloader()))
        >>> inputs, targets = batch
        >>> inputs.shape, targets.shape
        (torch.Size([4, 12, 82]), torch.Size([4, 2]))
        >>> data.records[batch.records[0]]["patient"]
        'patient...'
    """

    def __init__(
        self,
        config: str | Path,
        settings: dict[str, Any] | None = None,
        *,
        stage: str | None = None,
        fold: int = 1,
        batch_size: int | None = None,
    ) -> None:
        super().__init__()
        check_count("fold", fold, 1)
        self.allow_zero_length_dataloader_with_multiple_devices = True
        self._config = config if isinstance(config, Config) else load_config(config, settings)
        self._names_seed = isinstance(config, Config) or (
            "trainer.seed" in given_settings(config, settings)
        )
        self._stage = chosen_stage(stage, self._config.possible_stages, self._config.name)
        self._fold = fold
        self.batch_size = self._config.trainer.batch_size if batch_size is None else batch_size
        self._arrays: Cohort | None = None
        self._data: StageData | None = None
        self._plain_epochs = iter(range(sys.maxsize))  # unlike count(), this pickles
        self._drawn_seed: int | None = None
        self._shared_inputs: StoredInputs | None = None

    @classmethod
    def from_config(
        cls,
        config: ConfigSource,
        settings: Mapping[str, Any] | None = None,
        *,
        stage: str | None = None,
        fold: int = 1,
    ) -> Self:
        """Make a DataModule of the recordings that the setting `data.root` names.

        The files are read when the data is first needed, so errors about them come then.

        Args:
            config: The name of a preset or the path of a YAML file. In a list of these, each one
                overrides those before it.
            settings: [Settings](settings.md) that override the config, by their dotted names, such
                as `{"data.root": "data/ptb"}`.
            stage: The name of the [target](own-labels.md) to learn, by default the first target.
                For myocardial infarction (MI), "detection" is MI or no MI, and is the default.
                "localization" is the site of an infarct, and "joint" has one class for no MI and
                one for each site.
            fold: The fold of a k-fold split, counted from 1.

        Returns:
            The DataModule.

        Raises:
            MiDlError: The config, a setting or the stage is wrong.

        Examples:
            >>> import mi_dl
            >>> settings = {"data.root": "demo/data"}
            >>> data = mi_dl.BeatDataModule.from_config("resnet", settings, stage="localization")
            >>> data.classes
            ('AMI', 'ALMI', 'ASMI', 'IMI', 'ILMI', 'IPLMI')
        """
        return cls(cast(str, config), dict(settings or {}), stage=stage, fold=fold)

    @classmethod
    def from_arrays(
        cls,
        signals: Any,
        labels: Sequence[Any] | np.ndarray | Mapping[str, Any] | None,
        patients: Sequence[Any] | np.ndarray,
        fs: float | None = None,
        leads: Sequence[str] | None = None,
        config: ConfigSource = "resnet",
        settings: Mapping[str, Any] | None = None,
        *,
        stage: str | None = None,
        fold: int = 1,
        folds: Sequence[int] | np.ndarray | None = None,
        columns: Mapping[str, Any] | None = None,
    ) -> Self:
        """Make a DataModule of recordings that you hold as arrays.

        The arrays get the same signal checks, split and cache as files. A recording that fails the
        checks is skipped, and a warning names it by its index.

        Args:
            signals: The recordings in mV, as an array or memory map of shape (recordings, leads,
                time). A list of (leads, time) arrays or of `Record` objects works too, and their
                lengths may differ. The signals are not copied, so do not change them afterwards.
            labels: A label of myocardial infarction for each recording, as in a
                [manifest](formats.md#manifests): 0 or 1, "MI", "healthy", or a site such as "IMI".
                For your own targets, pass a mapping or a DataFrame of columns. Each column is then
                a target, unless the config names the targets. Pass None for recordings without
                labels, as in pretraining.
            patients: The patient of each recording, as a name or a number. The split keeps all
                recordings of a patient in one set.
            fs: The sampling rate of the arrays in Hz. Records have their own.
            leads: The names of the arrays' leads, in order. Records have their own.
            config: The name of a preset or the path of a YAML file, as in `from_config`.
            settings: Settings that override the config. They must not include `data.root`.
            stage: The name of the target to learn, as in `from_config`.
            fold: The fold of a k-fold split, counted from 1.
            folds: A fold number for each recording, if the data comes with a split of its own. The
                numbers mean the same as a manifest's column `fold`.
            columns: A mapping or a DataFrame of columns that are not targets, such as the hospital.

        Returns:
            The DataModule.

        Raises:
            MiDlError: The shapes or lengths do not agree, or a label or setting is wrong.

        Examples:
            >>> import mi_dl
            >>> import numpy as np
            >>> from pathlib import Path
            >>> files = sorted(Path("demo/data").glob("*/*.hea"))
            >>> records = [mi_dl.read_record(file) for file in files]
            >>> signals = np.stack([record.signal for record in records])
            >>> labels = [int("Myocardial infarction" in file.read_text()) for file in files]
            >>> patients = [file.parent.name for file in files]
            >>> data = mi_dl.BeatDataModule.from_arrays(
            ...     signals, labels, patients, fs=1000, leads=records[0].leads
            ... )
            >>> data.classes
            ('no MI', 'MI')
        """
        settings = flatten(settings or {})
        if "data.root" in settings:
            raise UsageError("from_arrays reads no files. Leave data.root out of the settings.")
        if labels is None:
            settings["targets"] = {}
        elif is_table(labels) and "targets" not in settings | given_settings(config, None):
            settings["targets"] = implied_targets(labels)
        data = cls.from_config(config, settings, stage=stage, fold=fold)
        wanted = data._config.wanted
        cohort = cohort_of_arrays(signals, labels, patients, fs, leads, folds, columns, wanted)
        data._arrays = select_records(cohort, data._config.data)
        return data

    @classmethod
    def _of_run(cls, data: StageData) -> Self:
        module = cls(cast(str, data.config), stage=data.stage.name, fold=data.fold)
        module._data = data
        return module

    @property
    def classes(self) -> tuple[str, ...]:
        """The names of the classes, in the order in which a network must give its logits.

        The data is read for them only if no setting gives them. Without labels there are none.
        """
        sites, targets = self._config.data.site_names, self._config.targets
        if not targets:
            return ()
        if self._stage == JOINT:
            return cascade_target(sites).classes
        name = next(name for name in targets if stage_name(name) == self._stage)
        return (stated_target(name, targets[name], sites) or self.stage_data.stage.target).classes

    @property
    def input_shape(self) -> tuple[int, ...]:
        """The shape of one sample, without the batch axis.

        For a signal it is (channels, time), or whatever the config's `transforms` make of that. For
        handcrafted features it is (features,), and counts the features that selection has kept.
        """
        return self._config.transformed_shape or self.stage_data.network_shape.inputs

    @property
    def n_covariates(self) -> int:
        """How many covariates (age, sex) the setting `data.covariates` gives to a network.

        `batch.covariates` has that many columns. Pass the number to a network as `n_covariates`.
        """
        return len(self._config.network_covariates)

    @property
    def n_side(self) -> int:
        """The number of logits of the auxiliary tasks. Pass it to our networks as `n_side`."""
        return self.stage_data.stage.heads.width

    @property
    def records(self) -> list[dict[str, str]]:
        """A dictionary for each recording, with its `name`, its `patient` and its table's columns.

        `batch.records` holds each sample's index into this list.
        """
        return [
            {**entry.groups, **entry.columns, "name": entry.name, "patient": entry.patient}
            for entry in self.stage_data.prepared.entries
        ]

    @property
    def stage_data(self) -> StageData:
        """Internal. The first use builds the cache, or opens it."""
        if self._data is None:
            prepared = self._prepare()
            self._data = stage_data(self._config, prepared, self._fold, self._stage_in(prepared))
            self._warn()
        return self._data

    def _stage_in(self, prepared: PreparedCohort) -> Stage:
        has_sites = any(target.name == SITE for target in prepared.targets)
        if self._stage in (JOINT, stage_name(SITE)) and not has_sites:
            raise DataError(f"{prepared.cohort.root}: too few records name a site. Label more.")
        stages = stages_of(prepared.targets, joint=self._stage == JOINT)
        return next(stage for stage in (*stages, UNLABELLED) if stage.name == self._stage)

    def _prepare(self) -> PreparedCohort:
        config, device = self._config, self._device
        if self.trainer is None and config.trainer.prepare_on == "device":
            device = torch.accelerator.current_accelerator(check_available=True) or device
        if self._arrays:
            cohort = with_digests(self._arrays)
        else:
            cohort = open_cohort(config.data, config.wanted)
        return with_injuries(config, prepare_cohort(config, *cohort, str(device)), str(device))

    def prepare_data(self) -> None:
        _ = self.stage_data

    def setup(self, stage: str | None = None) -> None:
        _ = self.stage_data

    def teardown(self, stage: str | None = None) -> None:
        """At once, since the Trainer and its loaders are freed only by a garbage collection."""
        if self._shared_inputs is not None:
            self._shared_inputs.release()
        self._shared_inputs = self._drawn_seed = None

    def on_exception(self, exception: BaseException) -> None:
        self.teardown()

    def _warn(self) -> None:
        for warning in self.stage_data.prepared.warnings:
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
        """Return one set of the split as a PyTorch `Dataset`, for a loader or sampler of your own.

        Args:
            name: "train", "validation" or "test". "pretraining" gives every recording of the
                training patients, whether or not it has a label.
            augment: Whether to augment the samples as the config says. Validation and test samples
                are never augmented.

        Returns:
            A dataset whose items are `(inputs, targets)`, with any covariates as a third item. Its
                attribute `labels` holds the class index of each sample, or -1 for a sample with
                several classes. For a multilabel target, `labels` has the shape (samples, classes).
                Its attribute `patients` holds a number for each sample's patient.

        Raises:
            MiDlError: The name is unknown, or the data cannot be read or split.

        Examples:
            >>> import mi_dl
            >>> data = mi_dl.BeatDataModule.from_config("resnet", {"data.root": "demo/data"})
            >>> samples = data.dataset("train", augment=False)
            >>> inputs, targets = samples[0]
            >>> inputs.shape, targets.shape
            (torch.Size([12, 82]), torch.Size([2]))
            >>> len(samples) == len(samples.labels) == len(samples.patients)
            True
        """
        check_choice("name", name, get_args(SetName))
        data = self.stage_data
        if name == "pretraining":
            rows = data.prepared.rows_of(data.fold, TRAIN)
            return StageDataset(data, rows, "now" if augment else "never")
        if name == "train":
            return StageDataset(data, data.rows.training, "now" if augment else "never")
        return StageDataset(data, data.rows.test if name == "test" else data.rows.validation)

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
        data, trainer = self.stage_data, self._running_trainer
        if trainer is None:
            dataset = StageDataset(data, data.rows.of_any_epoch, "now")
        else:
            augment: Any = "never" if cast(Any, trainer).overfit_batches else "later"
            dataset = StageDataset(data, data.rows.of_any_epoch, augment)
            self._keep_on_device(dataset)
        order = self._seed(), self._names_seed, self._plain_epochs
        sampler = TrainingSampler(dataset, self.batch_size, trainer, data.rows, *order)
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
        self._warn()  # again, to stand beside the metrics
        return self._scoring_loader("test")

    def predict_dataloader(self) -> DataLoader[Any]:
        return self._scoring_loader("test", even=False)

    @cached_property
    def _training_steps(self) -> tuple[Augmentation | None, Chain]:
        return Augmentation.of(self._config), self._config.build_transforms()

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        """Augment on the training thread, on its device and before mixed precision begins."""
        if isinstance(batch, Batch) and batch.awaits_augmentation:
            augmentation, transforms = self._training_steps
            assert augmentation is not None
            batch = augmentation(batch)
            batch.inputs = transforms.applied_to(batch.inputs)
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
        return vars(self) | {"_data": None, "_shared_inputs": None}
