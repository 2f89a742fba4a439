"""The result files of a run or an evaluation: metrics.json and its tables."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from mi_dl.about import NOTICE
from mi_dl.batches.prepared_cohort import PreparedCohort
from mi_dl.batches.splits import ROLE_NAMES
from mi_dl.datasets.cohort import Cohort
from mi_dl.datasets.copies import NO_COPIES, Copies
from mi_dl.evaluation.contrasts import Contrast, contrast
from mi_dl.evaluation.predictions_table import PREDICTIONS, read_predictions
from mi_dl.evaluation.sample_size import small_test_notes
from mi_dl.evaluation.scores import Scores
from mi_dl.evaluation.summary import STAGES, Evaluation
from mi_dl.storage import csv_text, read_document, write_document, write_text

FORMAT_VERSION = 1
METRICS = "metrics.json"
# The beats of a record, why it was skipped if it was, and its warnings.
Outcome = tuple[int, str | None, Sequence[str]]


def write_predictions(
    folder: Path, cohort: Cohort, sites: Sequence[str], beats: Scores, about: Mapping[str, Any]
) -> None:
    """One row for each record and fold."""
    records = beats.mean_by(beats.fold * len(cohort.entries) + beats.record)
    header = ["record", "patient", "fold", "true_mi", "true_site", "mi_probability", "threshold"]
    header += ["mi", "site", *(f"p_{site}" for site in sites), "split", "warning"]
    rows = []
    for index, called in enumerate(records.called_mi):
        entry, given_mi = cohort.entries[records.record[index]], records.site_probabilities[index]
        rows.append(
            [
                *(entry.name, entry.patient, int(records.fold[index])),
                *(int(entry.mi), entry.site if entry.site in sites else ""),
                *(float(records.mi_probability[index]), float(records.thresholds[index, 0])),
                *(int(called), sites[given_mi.argmax()] if called and sites else ""),
                *(*given_mi.tolist(), about["split"], " ".join(about["warnings"])),
            ]
        )
    write_text(folder / PREDICTIONS, csv_text(header, rows))


def _paired_with(start: Path, folder: Path, method: str) -> dict[str, Any]:
    theirs = read_metrics(start)
    names, sides = (method, theirs["method"]), [[read_predictions(one)] for one in (folder, start)]
    contrasts = (contrast(stage, "record", names, *sides) for stage in STAGES)
    return {"method": theirs["method"], "paired": [asdict(one) for one in contrasts if one]}


def starting_contrasts(metrics: Mapping[str, Any]) -> list[Contrast]:
    """A fine-tuned run against the model that it started from."""
    return [Contrast(**one) for one in metrics.get("starting_model", {}).get("paired", [])]


def write_results(
    folder: Path,
    cohort: Cohort,
    sites: Sequence[str],
    beats: Scores,
    about: Mapping[str, Any],
    copies: Copies = NO_COPIES,
    start: Path | None = None,
) -> dict[str, Any]:
    """Write predictions.csv and then metrics.json, which starts with the items of `about`.

    `start` holds the results of a model to pair these with.
    """
    entries = copies.with_patients_joined(cohort.entries)
    evaluation = Evaluation(entries, sites)
    tested = [entries[index] for index in np.unique(beats.record)]
    folds = len(np.unique(beats.fold))
    metrics = {
        **about,
        "notes": [*about["notes"], *small_test_notes(tested, sites, folds)],
        "notice": NOTICE,
        "data": {"kind": cohort.kind, "synthetic": cohort.synthetic},
        **evaluation.stages(beats),
        "subgroups": evaluation.subgroups(beats),
    }
    if folds > 1:
        metrics["folds"] = evaluation.over_folds(beats)
    write_predictions(folder, cohort, sites, beats, about)
    if start and (start / METRICS).exists():
        metrics["starting_model"] = _paired_with(start, folder, about["method"])
    write_document(folder / METRICS, FORMAT_VERSION, metrics)
    return metrics


def read_metrics(folder: Path) -> dict[str, Any]:
    remedy = "Give a finished run or evaluation; `mi-dl train --resume` finishes a run."
    return read_document(folder / METRICS, FORMAT_VERSION, remedy)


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
