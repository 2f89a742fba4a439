"""Which samples of the cache a stage trains, validates and tests on."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mi_dl.batches.drawn_splits import TEST, TRAIN, VALIDATION
from mi_dl.batches.prepared_cohort import PreparedCohort
from mi_dl.batches.record_rows import MEDIAN
from mi_dl.config.settings import Config

# Keeps the choice of injuries apart from the random numbers of an epoch's steps.
_INJURY_STREAM = 2**31


@dataclass(frozen=True, eq=False)
class StageRows:
    """`real` are those that every epoch trains on. Each also takes some of the `injured` ones."""

    real: np.ndarray
    injured: np.ndarray
    injuries_an_epoch: int
    validation: np.ndarray
    test: np.ndarray
    seed: int

    def for_epoch(self, seed: int, epoch: int) -> np.ndarray:
        rng = np.random.default_rng([seed, epoch, _INJURY_STREAM])
        injured = rng.choice(self.injured, self.injuries_an_epoch, replace=False)
        return np.concatenate([self.real, injured])

    @property
    def of_any_epoch(self) -> np.ndarray:
        """In rising order."""
        return np.concatenate([self.real, self.injured])

    @cached_property
    def training(self) -> np.ndarray:
        """For whatever is fitted once: selection, scaler, class weights, a classical classifier."""
        return self.for_epoch(self.seed, 0)


def _injured_rows(prepared: PreparedCohort, fold: int) -> np.ndarray:
    """Of the copies whose control trains in this fold."""
    if (injuries := prepared.injuries) is None:
        return np.empty(0, int)
    usable = np.isin(injuries.sources[injuries.rows.records], prepared.records_of(fold, TRAIN))
    if prepared.preprocessing.beats == "median":
        usable &= injuries.rows.peaks == MEDIAN
    return len(prepared.rows.records) + np.flatnonzero(usable)


def stage_rows(
    config: Config, prepared: PreparedCohort, fold: int, known: np.ndarray, block: int
) -> StageRows:
    """Of the entries whose label is `known`. Training takes one of each `block` of equal rows."""

    def labelled(rows: np.ndarray) -> np.ndarray:
        return rows[known[prepared.records[rows]]]

    training, validation, test = (prepared.rows_of(fold, r) for r in (TRAIN, VALIDATION, TEST))
    injured = labelled(_injured_rows(prepared, fold))[::block]
    return StageRows(
        labelled(training)[::block],
        injured,
        min(len(injured), math.ceil(config.augment.injury * (len(training) / block))),
        labelled(validation),
        labelled(test),
        config.trainer.seed,
    )
