"""`mi-dl calibrate`: a copy of a model for other patients, or for another prevalence."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mi_dl.batches.prepared_cohort import SYNTHETIC_WARNING, open_cohort
from mi_dl.batches.seen_patients import identity_hashes, seen_patients
from mi_dl.datasets.loading import DataSettings
from mi_dl.errors import DataError, UsageError
from mi_dl.evaluation.adaptation import cases_to_show
from mi_dl.evaluation.calibration import CalibrationSettings
from mi_dl.evaluation.recalibration import Correction, before_and_after, fit_correction
from mi_dl.evaluation.sample_size import ENOUGH_OF_A_CLASS
from mi_dl.evaluation.scores import patient_numbers
from mi_dl.export.calibrated_model import write_calibrated
from mi_dl.export.copied_model import check_destination
from mi_dl.inference.bundle import OPERATING_POINTS, Bundle
from mi_dl.runs.model_scoring import score_records, without_seen

# Fewer patients of a class would leave a fold of the cross-validation with one.
FEWEST_OF_A_CLASS = 10


def _cautions(with_mi: int, without: int, root: object) -> list[str]:
    counts = f"{with_mi} patients with MI and {without} without"
    if min(with_mi, without) < FEWEST_OF_A_CLASS:
        raise DataError(
            f"{root}: {counts} are too few to calibrate on. Give {FEWEST_OF_A_CLASS} of each at "
            "the very least, or leave out --data.root and state a --prevalence."
        )
    if min(with_mi, without) >= ENOUGH_OF_A_CLASS:
        return []
    text = f"Calibrated on only {counts}, so its probabilities and thresholds are rough."
    if with_mi < cases_to_show(CalibrationSettings.sensitivity):
        text += " So few infarcts cannot confirm the high-sensitivity threshold."
    return [text]


def _from_records(
    model: Bundle, settings: DataSettings, assumed: float | None, prevalence: float | None
) -> tuple[Correction, np.ndarray, dict[str, Any]]:
    """The correction, the hashes of the records that it has seen, and the report."""
    whole, digests = open_cohort(settings)
    names = (entry.name for entry in whole.entries)
    hashes = dict(zip(names, identity_hashes(whole, digests), strict=True))
    known = seen_patients(whole, digests, model.seen, model.description.seen_by)
    cohort = without_seen(whole, known, model.folder, "Calibrate on patients that are new to it.")
    rows, _, copies = score_records(model, cohort)
    entries = copies.with_patients_joined(cohort.entries)
    scored = [entries[index] for index in np.unique(rows.record)]
    with_mi, without = (len({e.patient for e in scored if e.mi == mi}) for mi in (True, False))
    warnings = _cautions(with_mi, without, cohort.root)
    mi = np.array([entry.mi for entry in entries])
    report = {
        "prevalence": prevalence or float(np.mean([entry.mi for entry in scored])),
        "records": len(scored),
        "patients": {"mi": with_mi, "controls": without},
        "warnings": warnings + [SYNTHETIC_WARNING] * cohort.synthetic,
        **before_and_after(rows, mi, patient_numbers(entries), assumed, prevalence),
    }
    seen = np.ravel([hashes[entry.name] for entry in scored])
    return fit_correction(rows, mi, assumed, prevalence), seen, report


def _from_prevalence(
    model: Bundle, assumed: float | None, prevalence: float | None
) -> tuple[Correction, np.ndarray, dict[str, Any]]:
    if prevalence is None:
        raise UsageError("Give labelled records with --data.root, a --prevalence, or both.")
    if assumed is None:
        raise UsageError(
            f"{model.folder}: does not say which prevalence it assumes. Give the share of MI in "
            "its validation set with --assumed-prevalence, or labelled records with --data.root."
        )
    warnings = []
    if model.description.preprocessing.beats != "median":
        warnings.append(
            "Moved to another prevalence without data, beat by beat or strip by strip. That is "
            "only roughly right for a record's mean, and can change a verdict near the threshold."
        )
    report = {"prevalence": prevalence, "warnings": warnings}
    return Correction.between(assumed, prevalence), model.seen, report


def calibrate_model(
    model: Bundle,
    out: Path,
    data: DataSettings | None,
    prevalence: float | None,
    assumed: float | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Return the report that the copy's model.json holds as `calibration`."""
    if out.resolve() == model.folder.resolve():
        raise UsageError(f"{out}: is the model itself, which must stay. Choose another --out.")
    check_destination(out, overwrite)
    model.check()
    about, assumed = model.description, assumed or model.prevalence
    correction, seen, report = (
        _from_records(model, data, assumed, prevalence)
        if data
        else _from_prevalence(model, assumed, prevalence)
    )
    before = np.array(list(about.thresholds.values()))
    thresholds = before, correction.thresholds(before)
    for side, own in zip(("before", "after"), thresholds, strict=True):
        points = report.setdefault(side, {}).get("operating_points", [{}, {}])
        report[side]["operating_points"] = {
            name: {"threshold": threshold, **figures}
            for name, threshold, figures in zip(OPERATING_POINTS, own.tolist(), points, strict=True)
        }
    report = {"model": about.method, "assumed_prevalence": assumed, **report}
    description = replace(
        about,
        method=f"{about.method.removesuffix('-calibrated')}-calibrated",
        thresholds=dict(zip(OPERATING_POINTS, thresholds[1].tolist(), strict=True)),
        warnings=tuple(dict.fromkeys([*about.warnings, *report["warnings"]])),
        prevalence=report["prevalence"],
    )
    write_calibrated(model, description, correction, seen, report, out)
    return report
