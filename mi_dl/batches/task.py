"""One stage of one fold: its rows, its targets and the features that it selected."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mi_dl.batches.batch import NO_LABEL
from mi_dl.batches.prepared_cohort import PreparedCohort
from mi_dl.batches.splits import TEST, TRAIN, VALIDATION
from mi_dl.batches.targets import class_weights, side_statements, side_targets, stage_targets
from mi_dl.config.settings import Config
from mi_dl.errors import DataError, UsageError
from mi_dl.evaluation.scores import patient_numbers
from mi_dl.features.base import BeatTensor, FeatureSet, Stage
from mi_dl.features.selection import select_features
from mi_dl.models.network import NetworkShape


def take_inputs(values: np.ndarray, rows: np.ndarray, columns: list[int] | None) -> np.ndarray:
    return values[rows] if columns is None else np.ascontiguousarray(values[rows][:, columns])


def network_shape(config: Config, n_features: int, classes: int, side: int = 0) -> NetworkShape:
    """`n_features` counts the selected columns, and is not used for tensors."""
    if isinstance(config.features, BeatTensor):
        inputs = config.features.shape(len(config.preprocess.leads))
        return NetworkShape(inputs, classes, config.features.bands, side)
    return NetworkShape((n_features,), classes, side=side)


@dataclass(frozen=True, eq=False)
class Task:
    """Targets, labels, patients, sites and statements have a row for each entry of the cohort."""

    config: Config
    prepared: PreparedCohort
    fold: int
    stage: Stage

    def __post_init__(self) -> None:
        root, folds = self.prepared.cohort.root, self.prepared.split.folds
        if self.fold not in folds:
            raise UsageError(f"This split has the folds 1 to {len(folds)}, not {self.fold!r}.")
        if len(self.training_rows) == 0 or (self.stage != "detection" and not self.prepared.sites):
            raise DataError(
                f"{root}: too few training records of fold {self.fold} name a site. Label more "
                "records, or choose another --split.seed."
            )

    @property
    def _feature_set(self) -> FeatureSet | None:
        return self.config.features if isinstance(self.config.features, FeatureSet) else None

    @cached_property
    def _without_one_site(self) -> np.ndarray:
        entries = self.prepared.cohort.entries
        return np.array([self.stage != "detection" and e.mi and e.site is None for e in entries])

    @cached_property
    def targets(self) -> np.ndarray:
        prepared, settings = self.prepared, self.config.trainer
        entries = prepared.cohort.entries
        targets = stage_targets(entries, self.stage, prepared.sites, settings.soft_labels)
        # Selection and the classical classifiers can take only one label a row.
        if self._feature_set or not settings.multi_site:
            targets[self._without_one_site] = 0
        return targets

    @cached_property
    def labels(self) -> np.ndarray:
        """The class that an entry is scored against."""
        sure = stage_targets(self.prepared.cohort.entries, self.stage, self.prepared.sites)
        return np.where(self._without_one_site | ~sure.any(axis=1), NO_LABEL, sure.argmax(axis=1))

    @cached_property
    def patients(self) -> np.ndarray:
        return patient_numbers(self.prepared.cohort.entries)

    @cached_property
    def sites(self) -> np.ndarray:
        learned = self.prepared.sites if self.config.trainer.site_task else ()
        return stage_targets(self.prepared.cohort.entries, "localization", learned)

    @cached_property
    def statements(self) -> np.ndarray:
        training = self.prepared.entries_of(self.fold, TRAIN)
        learned = side_statements(training) if self.config.trainer.side_task else []
        return side_targets(self.prepared.cohort.entries, learned)

    def _rows_with_targets(self, role: int) -> np.ndarray:
        rows = self.prepared.rows_of(self.fold, role)
        return rows[self.targets.sum(axis=1)[self.prepared.rows.records[rows]] > 0]

    @cached_property
    def training_rows(self) -> np.ndarray:
        block = self._feature_set.block if self._feature_set and self.stage == "detection" else 1
        return self._rows_with_targets(TRAIN)[::block]

    @cached_property
    def validation_rows(self) -> np.ndarray:
        return self._rows_with_targets(VALIDATION)

    @cached_property
    def test_rows(self) -> np.ndarray:
        return self._rows_with_targets(TEST)

    @property
    def training_targets(self) -> np.ndarray:
        return self.targets[self.prepared.rows.records[self.training_rows]]

    @cached_property
    def class_weights(self) -> np.ndarray:
        return class_weights(self.training_targets, self.config.trainer.class_weighting)

    @cached_property
    def columns(self) -> list[int] | None:
        """The features that the training rows speak for; None for tensors."""
        if self._feature_set is None:
            return None
        settings, detecting = self.config.selection, self.stage == "detection"
        allowed = self._feature_set.columns(self.stage, self.prepared.preprocessing.leads)
        best = select_features(
            take_inputs(self.prepared.rows.values, self.training_rows, allowed),
            self.training_targets.argmax(axis=1),
            ("t" if detecting else "f") if settings.ranking == "auto" else settings.ranking,
            settings.keep(self.stage),
            settings.max_correlation,
        )
        return [allowed[index] for index in best]

    def inputs(self, rows: np.ndarray) -> np.ndarray:
        return take_inputs(self.prepared.rows.values, rows, self.columns)

    @property
    def network_shape(self) -> NetworkShape:
        side = self.sites.shape[1] + self.statements.shape[1]
        return network_shape(self.config, len(self.columns or ()), self.targets.shape[1], side)
