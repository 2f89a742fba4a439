"""importances.csv: how much each handcrafted feature matters to a stage, by permutation.

A feature's values are shuffled among validation samples. Its importance is the rise in log loss.
Features that repeat each other can each look unimportant, since the others stand in for them.
"""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mi_dl.batches.drawn_splits import VALIDATION
from mi_dl.batches.prepared_cohort import PreparedCohort
from mi_dl.batches.stored_inputs import Inputs
from mi_dl.evaluation.metrics import log_loss
from mi_dl.storage import csv_text, write_text
from mi_dl.targets.kinds import is_scored
from mi_dl.training.fitted_stage import FittedStage
from mi_dl.training.fold_model import FoldModel

IMPORTANCES = "importances.csv"
# A larger validation set is sampled, and a smaller one is shuffled several times.
_SAMPLES = 512


def _importances(
    model: FoldModel, fitted: FittedStage, prepared: PreparedCohort, rows: np.ndarray
) -> Iterator[float]:
    """For each of the stage's columns."""
    rng = np.random.default_rng(0)
    rows = np.sort(np.resize(rng.permutation(rows), _SAMPLES))
    values, covariates = prepared.inputs(rows)

    def loss(own: np.ndarray) -> float:
        scores, total = fitted.stage.scores(fitted.logits(Inputs(own, covariates))), 0.0
        for target in fitted.stage.targets:
            found = model.calibrations[target.name].probabilities(target, scores[target.name])
            total += log_loss(target, prepared.labels(target).truth[prepared.records[rows]], found)
        return total

    unshuffled, order = loss(values), rng.permutation(len(rows))
    for column in fitted.columns or ():
        shuffled = values.copy()
        shuffled[:, column] = values[order, column]
        yield loss(shuffled) - unshuffled


def write_importances(
    folder: Path, models: Iterable[FoldModel], prepared: PreparedCohort, about: Mapping[str, Any]
) -> None:
    """A row for each fold, stage and selected feature, the most important first."""
    table, context = [], [about["split"], " ".join(about["warnings"])]
    for model in models:
        names, held_out = model.config.feature_names(), prepared.rows_of(model.fold, VALIDATION)
        for fitted in model.stages:
            known = is_scored(prepared.labels(fitted.stage.targets[0]).truth)
            rows = held_out[known[prepared.records[held_out]]]
            if len(rows) < 2:
                continue
            pairs = zip(
                fitted.columns or (), _importances(model, fitted, prepared, rows), strict=True
            )
            table += [
                [model.fold, fitted.stage.name, names[column], value, len(rows), *context]
                for column, value in sorted(pairs, key=lambda pair: -pair[1])
            ]
    header = ["fold", "stage", "feature", "importance", "validation_samples", "split", "warning"]
    write_text(folder / IMPORTANCES, csv_text(header, table))
