"""The result files of a run or an evaluation: metrics.json and its tables."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from mi_dl.about import NOTICE
from mi_dl.batches.drawn_splits import ROLE_NAMES
from mi_dl.batches.prepared_cohort import PreparedCohort
from mi_dl.datasets.cohort import Cohort
from mi_dl.datasets.copies import NO_COPIES, Copies
from mi_dl.errors import StorageError
from mi_dl.evaluation.contrasts import Contrast, contrast
from mi_dl.evaluation.predictions_table import (
    PREDICTIONS,
    Predictions,
    read_predictions,
    write_predictions,
)
from mi_dl.evaluation.sample_size import small_test_notes
from mi_dl.evaluation.scores import Scores, patient_numbers
from mi_dl.evaluation.signal_warnings import warning_notes
from mi_dl.evaluation.summary import LEVELS, Evaluation, stages_in
from mi_dl.storage import csv_text, read_document, write_document, write_text
from mi_dl.targets.infarction import MI, SITE, site_target
from mi_dl.targets.labels import labels_of
from mi_dl.targets.stages import stage_name
from mi_dl.targets.target import Target, from_definitions, reported, to_definitions

FORMAT_VERSION = 1
METRICS = "metrics.json"
# The beats of a record, why it was skipped if it was, and its warnings.
Outcome = tuple[int, str | None, Sequence[str]]


def read_metrics(folder: Path) -> dict[str, Any]:
    remedy = "Give a finished run or evaluation; `mi-dl train --resume` finishes a run."
    return read_document(folder / METRICS, FORMAT_VERSION, remedy)


def targets_in(metrics: Mapping[str, Any]) -> Sequence[Target]:
    """Results from before there were other targets have MI and any sites."""
    if "target_definitions" in metrics:
        return from_definitions(metrics["target_definitions"])
    sites = metrics[stage_name(SITE)]["record"]["classes"]
    return [MI, site_target(sites)] if sites else [MI]


def read_results(folder: Path) -> tuple[dict[str, Any], Predictions]:
    metrics = read_metrics(folder)
    try:
        targets = targets_in(metrics)
    except (KeyError, TypeError, ValueError) as error:
        raise StorageError(
            f"{folder / METRICS}: damaged ({error!r}). Evaluate it again."
        ) from error
    return metrics, read_predictions(folder, targets)


def flat_results(metrics: Mapping[str, Any]) -> dict[str, float]:
    """For a logger, under names such as "detection/test_record_auroc"."""
    results = {}
    for part, own in (("validation", metrics["validation"]), ("test", metrics)):
        for name, levels in own.get("targets", {}).items():
            for level in LEVELS:
                for metric, value in ((levels or {}).get(level) or {}).items():
                    if isinstance(value, int | float):
                        results[f"{stage_name(name)}/{part}_{level}_{metric}"] = float(value)
    return results


def _paired_with(start: Path, folder: Path, metrics: Mapping[str, Any]) -> dict[str, Any]:
    theirs, before = read_results(start)
    names, own = (
        (metrics["method"], theirs["method"]),
        read_predictions(folder, targets_in(metrics)),
    )
    contrasts = (contrast(stage, "record", names, [own], [before]) for stage in stages_in(metrics))
    return {"method": theirs["method"], "paired": [asdict(one) for one in contrasts if one]}


def starting_contrasts(metrics: Mapping[str, Any]) -> list[Contrast]:
    """A fine-tuned run against the model that it started from."""
    return [Contrast(**one) for one in metrics.get("starting_model", {}).get("paired", [])]


def write_results(
    folder: Path,
    cohort: Cohort,
    targets: Sequence[Target],
    beats: Scores,
    about: Mapping[str, Any],
    copies: Copies = NO_COPIES,
    subgroups: Sequence[str] = (),
    start: Path | None = None,
) -> dict[str, Any]:
    """Write predictions.csv and then metrics.json, which starts with the items of `about`.

    `subgroups` are columns to give the results by. `start` holds results to pair these with.
    """
    entries, targets = copies.with_patients_joined(cohort.entries), reported(targets)
    evaluation = Evaluation.of(entries, targets)
    tested = [entries[index] for index in np.unique(beats.record)]
    truths = [(target, labels_of(target, tested).truth) for target in targets]
    folds = len(np.unique(beats.fold))
    notes = [
        *about["notes"],
        *warning_notes(about["signal_warnings"], len(tested)),
        *small_test_notes(truths, patient_numbers(tested), folds),
    ]
    metrics = {
        **about,
        "notes": notes,
        "notice": NOTICE,
        "data": {"kind": cohort.kind, "synthetic": cohort.synthetic, "subgroups": list(subgroups)},
        "target_definitions": to_definitions(targets),
        **evaluation.stages(beats),
        "subgroups": evaluation.subgroups(beats, entries, subgroups),
    }
    if folds > 1:
        metrics["folds"] = evaluation.over_folds(beats)
    write_predictions(folder / PREDICTIONS, cohort.entries, targets, beats, about, subgroups)
    if start and (start / METRICS).exists():
        metrics["starting_model"] = _paired_with(start, folder, metrics)
    write_document(folder / METRICS, FORMAT_VERSION, metrics)
    return metrics


def write_account(folder: Path, cohort: Cohort, outcomes: Sequence[Outcome]) -> None:
    """records.csv: every record with its beats, or why it has none. One outcome an entry."""
    rows = [
        [entry.name, "skipped" if error else "used", beats, error or " ".join(warnings)]
        for entry, (beats, error, warnings) in zip(cohort.entries, outcomes, strict=True)
    ]
    rows += [[name, "left out", 0, reason] for name, reason in cohort.left_out.items()]
    write_text(folder / "records.csv", csv_text(["record", "status", "beats", "note"], rows))


def write_split(folder: Path, prepared: PreparedCohort) -> None:
    """split.csv: how many rows of each record have each role in each fold."""
    entries, rows = prepared.cohort.entries, []
    for fold in prepared.split.folds:
        for role, name in ROLE_NAMES.items():
            used = prepared.rows.records[prepared.rows_of(fold, role)]
            for index, count in zip(*np.unique(used, return_counts=True), strict=True):
                entry = entries[index]
                rows.append([fold, name, entry.name, entry.patient, int(count), prepared.split.by])
    header = ["fold", "role", "record", "patient", "beats", "split"]
    write_text(folder / "split.csv", csv_text(header, rows))
