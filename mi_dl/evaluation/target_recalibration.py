"""Refit a target of any kind to labelled records, and report what that changes."""

from typing import Any, NamedTuple

import numpy as np

from mi_dl.errors import DataError
from mi_dl.evaluation.adaptation import cases_to_show
from mi_dl.evaluation.calibration import CalibrationSettings
from mi_dl.evaluation.recalibration import (
    NO_CORRECTION,
    Column,
    Correction,
    before_and_after,
    classes_before_and_after,
    fit_class_correction,
    fit_correction,
)
from mi_dl.evaluation.sample_size import ENOUGH_OF_A_CLASS, patients_by_class
from mi_dl.evaluation.scores import Scores
from mi_dl.targets.infarction import MI
from mi_dl.targets.kinds import BINARY, MULTICLASS, UNKNOWN
from mi_dl.targets.target import Target

# Fewer patients of a class would leave a fold of the cross-validation with one.
FEWEST_OF_A_CLASS = 10


class Refit(NamedTuple):
    """A correction for each column, and a report with at least `warnings`."""

    corrections: list[Correction]
    report: dict[str, Any]


def _cautions(what: str, positives: int, negatives: int) -> list[str]:
    counts = f"{positives} patients with {what} and {negatives} without"
    if min(positives, negatives) < FEWEST_OF_A_CLASS:
        raise DataError(
            f"{counts} are too few to calibrate on. Give {FEWEST_OF_A_CLASS} of each at the very "
            "least, or leave out --data.root and state a --prevalence."
        )
    if min(positives, negatives) >= ENOUGH_OF_A_CLASS:
        return []
    text = f"Calibrated on only {counts}, so its probabilities and thresholds are rough."
    if positives < cases_to_show(CalibrationSettings.sensitivity):
        text += " So few positive cases cannot confirm the high-sensitivity threshold."
    return [text]


def _refit_column(
    target: Target,
    column: int,
    rows: Scores,
    marks: np.ndarray,
    patients: np.ndarray,
    shares: tuple[float | None, float | None],
) -> Refit:
    rows, positive = rows[marks[rows.record] != UNKNOWN], marks == 1
    own = Column(
        rows.record,
        rows.probabilities[target.name][:, column],
        rows.thresholds[target.name][:, column],
    )
    records = np.unique(rows.record)
    counts = [len(np.unique(patients[records][marks[records] == mark])) for mark in (1, 0)]
    warnings = _cautions(target.words_for(target.classes.index(target.columns[column])), *counts)
    report = {
        "prevalence": shares[1] or float(positive[records].mean()),
        "records": len(records),
        "patients": {"mi" if target == MI else "positive": counts[0], "controls": counts[1]},
        "warnings": warnings,
        **before_and_after(own, positive, patients, *shares),
    }
    return Refit([fit_correction(own, positive, *shares)], report)


def _refit_classes(target: Target, rows: Scores, truth: np.ndarray, patients: np.ndarray) -> Refit:
    rows = rows[truth[rows.record] != UNKNOWN]
    records, probabilities = np.unique(rows.record), rows.probabilities[target.name]
    counts = patients_by_class(target, truth[records], patients[records])
    if sorted(counts)[-2] < FEWEST_OF_A_CLASS:
        raise DataError(
            f"{target.name} has too few labelled patients to calibrate on. Give "
            f"{FEWEST_OF_A_CLASS} each of two classes at the very least."
        )
    pairs = fit_class_correction(rows.record, probabilities, truth).pairs
    report = {
        "records": len(records),
        "patients": dict(zip(target.classes, counts, strict=True)),
        "warnings": [],
        **classes_before_and_after(rows.record, probabilities, truth, patients),
    }
    return Refit([Correction(pair, np.zeros(2)) for pair in pairs], report)


def refit(
    target: Target,
    rows: Scores,
    truth: np.ndarray,
    patients: np.ndarray,
    assumed: float | None,
    prevalence: float | None,
) -> Refit:
    """`rows.record` indexes `truth` and `patients`. Raises DataError where there are too few."""
    if target.kind is MULTICLASS:
        return _refit_classes(target, rows, truth, patients)
    if target.kind is BINARY:
        return _refit_column(target, 0, rows, truth, patients, (assumed, prevalence))
    corrections, reports, refusals = [], {}, []
    for column, name in enumerate(target.classes):
        try:
            own = _refit_column(target, column, rows, truth[:, column], patients, (None, None))
        except DataError as error:
            corrections.append(NO_CORRECTION)
            refusals.append(error)
        else:
            corrections += own.corrections
            reports[name] = own.report
    if not reports:
        raise refusals[0]
    warnings = [text for own in reports.values() for text in own["warnings"]]
    if kept := [name for name in target.classes if name not in reports]:
        warnings.append(
            f"Too few patients to recalibrate these of {target.name}: {', '.join(kept)}."
        )
    return Refit(corrections, {"classes": reports, "warnings": warnings})
