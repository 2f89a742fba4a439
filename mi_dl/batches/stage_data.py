"""One stage of one fold, put together from its labels, its samples and its features."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mi_dl.batches.auxiliary_heads import with_heads
from mi_dl.batches.prepared_cohort import PreparedCohort
from mi_dl.batches.stage_labels import learned_labels, side_labels
from mi_dl.batches.stage_rows import StageRows, stage_rows
from mi_dl.batches.stored_inputs import StoredInputs
from mi_dl.config.settings import Config
from mi_dl.errors import DataError, UsageError
from mi_dl.features.base import FeatureSet
from mi_dl.features.selection import Ranking, select_features
from mi_dl.models.network import NetworkShape
from mi_dl.targets.kinds import MULTICLASS, Labels
from mi_dl.targets.stages import UNLABELLED, Stage


@dataclass(frozen=True, eq=False)
class StageData:
    """`labels`, and `side` for the stage's heads, have a row for each of `prepared.entries`.

    `given_columns` are the features that a fine-tuned network already has, and so keeps.
    """

    config: Config
    prepared: PreparedCohort
    fold: int
    stage: Stage
    labels: Labels
    side: np.ndarray
    rows: StageRows
    class_weights: np.ndarray
    given_columns: list[int] | None = None

    def truth_of(self, rows: np.ndarray) -> np.ndarray:
        return self.labels.truth[self.prepared.records[rows]]

    @property
    def usual_ranking(self) -> Ranking:
        return "f" if self.stage.target.kind is MULTICLASS else "t"

    @cached_property
    def columns(self) -> list[int] | None:
        """The features that are selected on the training samples; None for tensors."""
        if self.given_columns or not isinstance(self.config.features, FeatureSet):
            return self.given_columns
        allowed, settings = self.config.feature_columns(self.stage), self.config.selection
        best = select_features(
            StoredInputs(self.prepared.caches).read(self.rows.training)[:, allowed],
            self.truth_of(self.rows.training),
            self.usual_ranking if settings.ranking == "auto" else settings.ranking,
            settings.keep(self.stage),
            settings.max_correlation,
        )
        return [allowed[index] for index in best]

    def inputs(self, rows: np.ndarray) -> np.ndarray:
        return StoredInputs(self.prepared.caches, self.columns).read(rows)

    @property
    def network_shape(self) -> NetworkShape:
        return self.config.network_shape(self.stage, self.columns)


def stage_data(
    config: Config, prepared: PreparedCohort, fold: int, stage: Stage, kept: Collection[str] = ()
) -> StageData:
    """`stage` comes without heads. `kept` is as in `with_heads`."""
    if fold not in prepared.split.folds:
        raise UsageError(
            f"This split has the folds 1 to {len(prepared.split.folds)}, not {fold!r}."
        )
    target, features = stage.target, config.features
    labels = learned_labels(config, prepared, target)
    block = features.block if isinstance(features, FeatureSet) and stage.detects else 1
    known = labels.known | (stage == UNLABELLED)
    rows = stage_rows(config, prepared, fold, known, block)
    if len(rows.real) == 0:
        raise DataError(
            f"{prepared.cohort.root}: no training record of fold {fold} has a label for "
            f"{target.name}. Label more records, or choose another --split.seed."
        )
    # A loss of the user's own weighs the classes as it likes.
    strength = 0 if config.trainer.loss else config.trainer.class_weighting
    weights = target.kind.class_weights(labels.shares[prepared.records[rows.training]], strength)
    stage = with_heads(config, prepared, fold, stage, kept)
    side = side_labels(prepared, stage.heads)
    return StageData(config, prepared, fold, stage, labels, side, rows, weights)
