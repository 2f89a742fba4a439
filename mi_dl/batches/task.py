"""One stage of one fold: its rows, its targets and the features that it selected."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mi_dl.batches.batch import NO_LABEL
from mi_dl.batches.cache import Rows
from mi_dl.batches.prepared_cohort import PreparedCohort
from mi_dl.batches.record_rows import MEDIAN
from mi_dl.batches.splits import TEST, TRAIN, VALIDATION
from mi_dl.batches.stored_inputs import StoredInputs
from mi_dl.batches.targets import (
    class_weights,
    side_statements,
    side_targets,
    stage_targets,
    teachable_findings,
)
from mi_dl.config.settings import Config
from mi_dl.datasets.cohort import Entry
from mi_dl.datasets.findings import UNKNOWN, finding_labels
from mi_dl.errors import DataError, UsageError
from mi_dl.evaluation.scores import patient_numbers
from mi_dl.features.base import BeatTensor, FeatureSet, Stage
from mi_dl.features.selection import select_features
from mi_dl.features.shapes import tensor_shape
from mi_dl.models.network import NetworkShape

# Keeps the choice of injuries apart from the random numbers of an epoch's steps.
_INJURY_STREAM = 2**31


def network_shape(config: Config, n_features: int, classes: int, side: int = 0) -> NetworkShape:
    """`n_features` counts the selected columns, and is not used for tensors."""
    if isinstance(config.features, BeatTensor):
        inputs = tensor_shape(config.preprocess, config.features)
        return NetworkShape(inputs, classes, config.features.bands, side)
    return NetworkShape((n_features,), classes, side=side)


@dataclass(frozen=True, eq=False)
class Task:
    """Targets, labels, patients and the side tasks' labels have a row for each of `entries`.

    Injured copies come after the cohort's entries, and their rows after the cohort's rows.
    """

    config: Config
    prepared: PreparedCohort
    fold: int
    stage: Stage

    def __post_init__(self) -> None:
        root, folds = self.prepared.cohort.root, self.prepared.split.folds
        if self.fold not in folds:
            raise UsageError(f"This split has the folds 1 to {len(folds)}, not {self.fold!r}.")
        if len(self._real_training_rows) == 0 or (
            self.stage != "detection" and not self.prepared.sites
        ):
            raise DataError(
                f"{root}: too few training records of fold {self.fold} name a site. Label more "
                "records, or choose another --split.seed."
            )

    @property
    def _feature_set(self) -> FeatureSet | None:
        return self.config.features if isinstance(self.config.features, FeatureSet) else None

    @cached_property
    def entries(self) -> tuple[Entry, ...]:
        injuries = self.prepared.injuries
        return self.prepared.cohort.entries + (injuries.entries if injuries else ())

    @cached_property
    def caches(self) -> list[Rows]:
        injuries = self.prepared.injuries
        return [self.prepared.rows, *([injuries.rows] if injuries else [])]

    @cached_property
    def records(self) -> np.ndarray:
        """The entry of each row."""
        real, *injured = self.caches
        return np.concatenate([real.records, *(len(real.notes) + one.records for one in injured)])

    @cached_property
    def beat_counts(self) -> np.ndarray:
        return np.array([note.beats for cache in self.caches for note in cache.notes])

    @cached_property
    def _without_one_site(self) -> np.ndarray:
        several = np.array([entry.mi and entry.site is None for entry in self.entries])
        return several & (self.stage != "detection")

    @cached_property
    def targets(self) -> np.ndarray:
        prepared, settings = self.prepared, self.config.trainer
        targets = stage_targets(self.entries, self.stage, prepared.sites, settings.soft_labels)
        # Selection and the classical classifiers can take only one label a row.
        if self._feature_set or not settings.multi_site:
            targets[self._without_one_site] = 0
        return targets

    @cached_property
    def labels(self) -> np.ndarray:
        """The class that an entry is scored against."""
        sure = stage_targets(self.entries, self.stage, self.prepared.sites)
        return np.where(self._without_one_site | ~sure.any(axis=1), NO_LABEL, sure.argmax(axis=1))

    @cached_property
    def patients(self) -> np.ndarray:
        real = self.prepared.cohort.entries
        joined = self.prepared.copies.with_patients_joined(real)
        sources = self.prepared.injuries.sources.tolist() if self.prepared.injuries else []
        return patient_numbers([*joined, *(joined[source] for source in sources)])

    @cached_property
    def sites(self) -> np.ndarray:
        learned = self.prepared.sites if self.config.trainer.site_task else ()
        return stage_targets(self.entries, "localization", learned)

    @cached_property
    def statements(self) -> np.ndarray:
        training = self.prepared.entries_of(self.fold, TRAIN)
        learned = side_statements(training) if self.config.trainer.side_task else []
        said = side_targets(self.entries, learned)
        said[len(self.prepared.cohort.entries) :] = UNKNOWN  # nobody has read an injured copy
        return said

    @cached_property
    def finding_names(self) -> list[str]:
        if not self.config.trainer.finding_task:
            return []
        return teachable_findings(self.prepared.entries_of(self.fold, TRAIN))

    @cached_property
    def findings(self) -> np.ndarray:
        return finding_labels(self.entries, self.finding_names)

    def _rows_with_targets(self, role: int) -> np.ndarray:
        rows = self.prepared.rows_of(self.fold, role)
        return rows[self.targets.sum(axis=1)[self.prepared.rows.records[rows]] > 0]

    @property
    def _block(self) -> int:
        return self._feature_set.block if self._feature_set and self.stage == "detection" else 1

    @cached_property
    def _real_training_rows(self) -> np.ndarray:
        return self._rows_with_targets(TRAIN)[:: self._block]

    @cached_property
    def _injured_rows(self) -> np.ndarray:
        """Of the copies whose control trains in this fold."""
        prepared, injuries = self.prepared, self.prepared.injuries
        if injuries is None:
            return np.empty(0, int)
        sources = injuries.sources[injuries.rows.records]
        usable = np.isin(sources, prepared.records_of(self.fold, TRAIN))
        if prepared.preprocessing.beats == "median":
            usable &= injuries.rows.peaks == MEDIAN
        return len(prepared.rows.records) + np.flatnonzero(usable)[:: self._block]

    @cached_property
    def _injuries_an_epoch(self) -> int:
        rows = len(self.prepared.rows_of(self.fold, TRAIN)) / self._block
        return min(len(self._injured_rows), math.ceil(self.config.augment.injury * rows))

    def rows_for_epoch(self, seed: int, epoch: int) -> np.ndarray:
        """Every real training row, and a fresh choice of the injured ones."""
        rng = np.random.default_rng([seed, epoch, _INJURY_STREAM])
        injured = rng.choice(self._injured_rows, self._injuries_an_epoch, replace=False)
        return np.concatenate([self._real_training_rows, injured])

    @property
    def rows_of_any_epoch(self) -> np.ndarray:
        """In rising order."""
        return np.concatenate([self._real_training_rows, self._injured_rows])

    @cached_property
    def training_rows(self) -> np.ndarray:
        """For whatever is fitted once: selection, scaler, class weights, a classical classifier."""
        return self.rows_for_epoch(self.config.trainer.seed, 0)

    @cached_property
    def validation_rows(self) -> np.ndarray:
        return self._rows_with_targets(VALIDATION)

    @cached_property
    def test_rows(self) -> np.ndarray:
        return self._rows_with_targets(TEST)

    @property
    def training_targets(self) -> np.ndarray:
        return self.targets[self.records[self.training_rows]]

    @cached_property
    def class_weights(self) -> np.ndarray:
        """A loss of the user's own weighs the classes as it likes."""
        settings = self.config.trainer
        strength = 0 if settings.loss else settings.class_weighting
        return class_weights(self.training_targets, strength)

    @cached_property
    def columns(self) -> list[int] | None:
        """The features that the training rows speak for; None for tensors."""
        if self._feature_set is None:
            return None
        settings, detecting = self.config.selection, self.stage == "detection"
        allowed = self._feature_set.columns(self.stage, self.prepared.preprocessing.leads)
        best = select_features(
            StoredInputs(self.caches).read(self.training_rows)[:, allowed],
            self.training_targets.argmax(axis=1),
            ("t" if detecting else "f") if settings.ranking == "auto" else settings.ranking,
            settings.keep(self.stage),
            settings.max_correlation,
        )
        return [allowed[index] for index in best]

    def inputs(self, rows: np.ndarray) -> np.ndarray:
        return StoredInputs(self.caches, self.columns).read(rows)

    @property
    def network_shape(self) -> NetworkShape:
        side = self.sites.shape[1] + len(self.finding_names) + self.statements.shape[1]
        return network_shape(self.config, len(self.columns or ()), self.targets.shape[1], side)
