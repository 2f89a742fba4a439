"""The sweep of Acharya et al. 2016: each lead alone, with ever more of its ranked features.

The paper picks its best point on the test data. Here it is picked on the validation data.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mi_dl.batches.prepared_cohort import open_cohort, prepare_cohort, with_injuries
from mi_dl.batches.stage_data import StageData, stage_data
from mi_dl.batches.stored_inputs import StoredInputs
from mi_dl.config.settings import Config
from mi_dl.errors import UsageError
from mi_dl.evaluation.metrics import confusion_metrics, confusion_of
from mi_dl.features.selection import select_features
from mi_dl.models.classical import ClassifierSettings
from mi_dl.progress import progress_bar
from mi_dl.storage import csv_text, write_text
from mi_dl.training.fitted_stage import FittedClassifier

_ROWS_AT_ONCE = 256
_HEADER = (
    *("stage", "lead", "features", "validation_accuracy", "test_accuracy", "split", "warning"),
    *("validation_sensitivity", "test_sensitivity", "validation_specificity", "test_specificity"),
)

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class SweepPoint:
    """The metrics are by beat, pooled over the folds, and means over several classes."""

    stage: str
    lead: str
    features: int
    validation_accuracy: float | None
    test_accuracy: float | None
    validation_sensitivity: float | None
    test_sensitivity: float | None
    validation_specificity: float | None
    test_specificity: float | None


@dataclass(frozen=True)
class Sweep:
    points: list[SweepPoint]
    warnings: list[str]

    def best_by_lead(self) -> list[SweepPoint]:
        """For each stage and lead, the fewest features with the best validation accuracy."""
        best: dict[tuple[str, str], SweepPoint] = {}
        for point in self.points:
            held = best.setdefault((point.stage, point.lead), point)
            if (point.validation_accuracy or 0) > (held.validation_accuracy or 0):
                best[point.stage, point.lead] = point
        return list(best.values())


def _confusions(
    data: StageData,
    columns: list[int],
    counts: Sequence[int],
    model: ClassifierSettings,
) -> Iterator[np.ndarray | None]:
    """For each count, the confusion matrices of validation and test."""
    seed = data.config.trainer.seed
    n_classes, held_out = len(data.stage.target.classes), (data.rows.validation, data.rows.test)
    training = StoredInputs(data.prepared.caches).read(data.rows.training)[:, columns]
    known = data.truth_of(data.rows.training)
    settings = data.config.selection
    by = data.usual_ranking if settings.ranking in ("auto", "none") else settings.ranking
    ranking = select_features(training, known, by, None, settings.max_correlation)
    for count in counts:
        if count > len(ranking):  # the correlation filter has left fewer
            yield None
            continue
        graph = model.fit(training[:, ranking[:count]], known, n_classes, seed).SerializeToString()
        fitted = FittedClassifier(
            data.stage, graph, Path(model.name), [columns[i] for i in ranking[:count]]
        )
        confusions = np.zeros((len(held_out), n_classes, n_classes), dtype=np.int64)
        for confusion, rows in zip(confusions, held_out, strict=True):
            for first in range(0, len(rows), _ROWS_AT_ONCE):
                batch = rows[first : first + _ROWS_AT_ONCE]
                predicted = fitted.logits(data.prepared.inputs(batch)).argmax(axis=1)
                confusion += confusion_of(data.truth_of(batch), predicted, n_classes)
        yield confusions


def _point(stage: str, lead: str, count: int, confusions: np.ndarray) -> SweepPoint:
    classes = [str(index) for index in range(confusions.shape[1])]
    metrics = {
        f"{part}_{name}": value
        for part, confusion in zip(("validation", "test"), confusions, strict=True)
        for name, value in confusion_metrics(confusion, classes).items()
        if name in ("accuracy", "sensitivity", "specificity")
    }
    return SweepPoint(stage, lead, count, **metrics)


def sweep(config: Config, counts: Sequence[int] | None, out: Path) -> Sweep:
    """Try `counts` features, by default every number, and write all points to the CSV `out`."""
    model, leads = config.model, config.preprocess.leads
    names = config.feature_set().names(leads)
    by_lead = {lead: [i for i, n in enumerate(names) if n.startswith(f"{lead}_")] for lead in leads}
    most = min(map(len, by_lead.values()))
    if not isinstance(model, ClassifierSettings) or most == 0:
        raise UsageError("A sweep needs knn or svm on per-lead features: --config nonlinear-paper")
    counts = sorted(set(counts or range(1, most + 1)))
    if counts[0] < 1 or counts[-1] > most:
        raise UsageError(f"--keep must lie between 1 and {most}, the features of one lead.")
    if config.data.covariates:
        raise UsageError("A sweep tries the features of one lead alone. Leave out data.covariates.")
    if config.selection.ranking == "none":
        logger.info("A sweep needs a ranking, so it takes selection.ranking auto.")
    if config.selection.detection_keep or config.selection.localization_keep:
        logger.info("The sweep's numbers of features replace those under `selection`.")

    cohort = open_cohort(config.data, config.wanted)
    prepared = with_injuries(config, prepare_cohort(config, *cohort, "cpu"), "cpu")
    tasks = [
        (f, stage) for stage in config.stages_of(prepared.targets) for f in prepared.split.folds
    ]
    by_fold: dict[tuple[str, str, int], list[Any]] = {}
    with progress_bar("Sweeping", len(tasks) * len(leads) * len(counts)) as update:
        for fold, stage in tasks:
            data = stage_data(config, prepared, fold, stage)
            for lead, columns in by_lead.items():
                results = _confusions(data, columns, counts, model)
                for count, confusions in zip(counts, results, strict=True):
                    by_fold.setdefault((stage.name, lead, count), []).append(confusions)
                    update(advance=1)

    whole = (key for key, each in by_fold.items() if all(one is not None for one in each))
    points = [_point(*key, np.sum(by_fold[key], axis=0)) for key in whole]
    if not points:
        raise UsageError("The correlation filter leaves fewer features than that. Lower --keep.")
    if len(points) < len(by_fold):
        logger.info("Numbers of features above what the correlation filter leaves are left out.")
    context = {"split": prepared.split.by, "warning": " ".join(prepared.warnings)}
    rows = ([(asdict(point) | context)[name] for name in _HEADER] for point in points)
    write_text(out, csv_text(_HEADER, rows))
    return Sweep(points, prepared.warnings)
