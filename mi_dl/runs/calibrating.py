"""`mi-dl calibrate`: a copy of a model for other patients, or for another prevalence."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mi_dl.batches.prepared_cohort import SYNTHETIC_WARNING, open_cohort
from mi_dl.batches.seen_patients import identity_hashes, seen_patients
from mi_dl.datasets.loading import DataSettings
from mi_dl.datasets.table_settings import Wanted
from mi_dl.errors import DataError, UsageError
from mi_dl.evaluation.recalibration import Correction
from mi_dl.evaluation.scores import patient_numbers
from mi_dl.evaluation.target_recalibration import Refit, refit
from mi_dl.export.calibrated_model import corrected_calibration, write_calibrated
from mi_dl.export.copied_model import check_destination
from mi_dl.inference.bundle import Bundle
from mi_dl.runs.model_scoring import score_records, without_seen
from mi_dl.targets.calibration import OPERATING_POINTS, Calibration
from mi_dl.targets.infarction import SITE
from mi_dl.targets.kinds import BINARY
from mi_dl.targets.labels import labels_of
from mi_dl.targets.target import Target

logger = logging.getLogger(__name__)


class _Shares(NamedTuple):
    """The prevalence that a binary target's probabilities assume, and the one that is asked for."""

    assumed: float | None
    wanted: float | None


def _chosen_targets(model: Bundle, names: Sequence[str]) -> list[Target]:
    """A hospital rarely has enough labelled sites, so those are refitted only if named."""
    targets = {target.name: target for target in model.description.targets}
    for name in names:
        if name not in targets:
            raise UsageError(f"{model.folder}: has no target {name}. It has {', '.join(targets)}.")
    return [targets[name] for name in names or [name for name in targets if name != SITE]]


def _from_records(
    model: Bundle, settings: DataSettings, shares: dict[Target, _Shares]
) -> tuple[dict[Target, Refit], np.ndarray]:
    """With the hashes of the records that were fitted. A later target may have too few labels."""
    givens = (target.given for target in shares if target.given)
    whole, digests = open_cohort(settings, Wanted.by_model([*shares, *givens]))
    names = (entry.name for entry in whole.entries)
    hashes = dict(zip(names, identity_hashes(whole, digests), strict=True))
    known = seen_patients(whole, digests, model.seen, model.description.seen_by)
    cohort = without_seen(whole, known, model.folder, "Calibrate on patients that are new to it.")
    scored = score_records(model, cohort)
    patients = patient_numbers(scored.copies.with_patients_joined(cohort.entries))
    refits: dict[Target, Refit] = {}
    for target, own in shares.items():
        try:
            cohort.check_columns(target.table_columns)
            truth = labels_of(target, cohort.entries).truth
            refits[target] = refit(target, scored.scores, truth, patients, *own)
        except DataError as error:
            if not refits:
                raise DataError(f"{cohort.root}: {error}") from None
            logger.warning("%s stays as it was. %s", target.name, error)
        else:
            refits[target].report["warnings"] += [SYNTHETIC_WARNING] * cohort.synthetic
    seen = [hashes[cohort.entries[index].name] for index in np.unique(scored.scores.record)]
    return refits, np.ravel(seen)


def _from_prevalence(model: Bundle, target: Target, shares: _Shares) -> Refit:
    if shares.wanted is None:
        raise UsageError("Give labelled records with --data.root, a --prevalence, or both.")
    if shares.assumed is None:
        raise UsageError(
            f"{model.folder}: does not say which prevalence it assumes. Give the share of "
            f"{target.words_for(1)} in its validation set with --assumed-prevalence, or labelled "
            "records with --data.root."
        )
    warnings = []
    if model.description.preprocessing.beats != "median":
        warnings.append(
            "Moved to another prevalence without data, beat by beat or strip by strip. That is "
            "only roughly right for a record's mean, and can change a prediction near the "
            "threshold."
        )
    report = {"prevalence": shares.wanted, "warnings": warnings}
    return Refit([Correction.between(shares.assumed, shares.wanted)], report)


def _add_thresholds(target: Target, report: dict[str, Any], sides: dict[str, Calibration]) -> None:
    by_column = {target.columns[0]: report} if target.kind is BINARY else report.get("classes", {})
    for column, own in by_column.items():
        for side, calibration in sides.items():
            thresholds = calibration.thresholds[target.columns.index(column)].tolist()
            points = own.setdefault(side, {}).get("operating_points", [{}, {}])
            own[side]["operating_points"] = {
                name: {"threshold": threshold, **figures}
                for name, threshold, figures in zip(
                    OPERATING_POINTS, thresholds, points, strict=True
                )
            }


def calibrate_model(
    model: Bundle,
    out: Path,
    data: DataSettings | None,
    prevalence: float | None,
    assumed: float | None = None,
    overwrite: bool = False,
    names: Sequence[str] = (),
) -> dict[str, Any]:
    """Return the report that the copy's model.json holds as `calibration`.

    `names` are the targets to refit. Both prevalences are those of the first.
    """
    if out.resolve() == model.folder.resolve():
        raise UsageError(f"{out}: is the model itself, which must stay. Choose another --out.")
    check_destination(out, overwrite)
    model.check()
    about, (first, *others) = model.description, _chosen_targets(model, names)
    if (prevalence or assumed) and first.kind is not BINARY:
        raise UsageError(f"A prevalence is for a binary target, not {first.name}. Add --target.")
    shares = {first: _Shares(assumed or model.prevalence(first.name), prevalence)}
    shares |= {target: _Shares(model.prevalence(target.name), None) for target in others}
    if data:
        refits, seen = _from_records(model, data, shares)
    else:
        refits, seen = {first: _from_prevalence(model, first, shares[first])}, model.seen

    calibrations, reports = dict(about.calibrations), {}
    for target, (corrections, own) in refits.items():
        before = about.calibrations[target.name]
        after = corrected_calibration(before, corrections)._replace(
            prevalence=own.get("prevalence")
        )
        _add_thresholds(target, own, {"before": before, "after": after})
        calibrations[target.name] = after
        reports[target.name] = {"assumed_prevalence": shares[target].assumed, **own}
    cautions = (text for own in reports.values() for text in own["warnings"])
    description = replace(
        about,
        method=f"{about.method.removesuffix('-calibrated')}-calibrated",
        calibrations=calibrations,
        warnings=tuple(dict.fromkeys([*about.warnings, *cautions])),
    )
    report = {"model": about.method, **reports[first.name], "targets": reports}
    by_name = {target.name: own.corrections for target, own in refits.items()}
    write_calibrated(model, description, by_name, seen, report, out)
    return report
