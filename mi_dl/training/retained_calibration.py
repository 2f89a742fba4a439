"""Calibrate a fine-tuned fold: as its starting model was, but for what validation justifies."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from mi_dl.batches.auxiliary_heads import taught_classes, training_counts
from mi_dl.batches.drawn_splits import TRAIN, VALIDATION
from mi_dl.batches.prepared_cohort import PreparedCohort
from mi_dl.devices.cluster import Cluster
from mi_dl.evaluation.adaptation import adapted, followed_by, undoing_drift, with_justified_classes
from mi_dl.evaluation.calibration import ABSENT_CLASS_BIAS
from mi_dl.records.lead_sets import SETS
from mi_dl.targets.calibration import Calibration
from mi_dl.targets.kinds import BINARY, UNKNOWN
from mi_dl.targets.target import Target
from mi_dl.training.fine_tuning import StartingPoint
from mi_dl.training.fold_model import FoldModel
from mi_dl.training.retention_warnings import retention_warnings

# By output and column, a shift of its score.
Drift = dict[str, dict[str, float]]
# Of the prevalence, in log-odds.
_NOTABLE_MOVE = 0.2


class StartingSets(NamedTuple):
    """What calibration for each set of leads goes on from. `auroc` is of the same first target."""

    calibrations: Mapping[str, Calibration]
    auroc: np.ndarray | None


def correctable_marks(
    prepared: PreparedCohort, fold: int, target: Target, records: np.ndarray
) -> np.ndarray:
    """(records, columns). A class of a multilabel target that was not taught stays as it was."""
    marks = target.kind.column_marks(prepared.labels(target).truth[records], target.classes)
    if target.kind is BINARY:
        return marks
    return np.where(taught_classes(prepared, fold, target), marks, UNKNOWN)


def _kept_outputs(model: FoldModel, prepared: PreparedCohort, start: StartingPoint) -> list[Target]:
    """A new head has no calibration to keep, and nor have sets of leads that are new."""
    assert start.source is not None
    had_any_leads = start.source.description.preprocessing.any_leads
    new_sets = prepared.preprocessing.any_leads and not had_any_leads
    stages = (fitted.stage for fitted in model.stages if start.has_head_of(fitted.stage))
    outputs = (output for stage in stages for output in stage.outputs)
    return [output for output in outputs if not (new_sets and output.kind.has_thresholds)]


def _drift(
    model: FoldModel, prepared: PreparedCohort, cluster: Cluster, start: StartingPoint
) -> Drift:
    """The shifts that have each class named as often as at the start. `model` has kept its heads.

    A few steps on a few records move every logit by chance, and the operating points with them.
    """
    device = str(cluster.device)
    teachers = [
        start.network(model.config, start.stages[f.stage.name], device) for f in model.stages
    ]
    before = FoldModel(model.config, model.fold, teachers)
    training, validation = (prepared.rows_of(model.fold, role) for role in (TRAIN, VALIDATION))
    rows = np.concatenate([training, validation])
    held_out = np.arange(len(rows)) >= len(training)
    now, then = (one.raw_scores(rows, prepared.inputs, cluster) for one in (model, before))
    earlier, drift = {output.name: output.columns for output in before.outputs}, {}
    for target in (output for output in model.outputs if output.kind.has_thresholds):
        names = [name for name in target.columns if name in earlier.get(target.name, ())]
        own = (
            prepared.labels(target.given).truth[prepared.records[rows]] == 1
            if target.given
            else ...
        )
        if names and held_out[own].any():
            ours = now[target.name][own][:, [target.columns.index(name) for name in names]]
            theirs = then[target.name][own][:, [earlier[target.name].index(name) for name in names]]
            shifts = undoing_drift(ours.astype(float), theirs.astype(float), held_out[own])
            drift[target.name] = dict(zip(names, shifts.tolist(), strict=True))
    return drift


def _starting(
    target: Target, own: Calibration, old: Target, before: Calibration, drift: Drift
) -> Calibration:
    """`before`, for `target`'s columns. One that it lacks starts from `own`, which is fresh."""
    sets = before.scale.shape[:-1]
    pairs = np.tile(own.pairs, (*sets, 1, 1))
    for place, name in enumerate(target.columns):
        if name in old.columns:
            shift = np.array([1, drift.get(target.name, {}).get(name, 0)])
            pairs[..., place, :] = followed_by(shift, before.pairs[..., old.columns.index(name), :])
    return before.with_pairs(pairs)


def _moved_prevalence(assumed: float | None, found: float | None, share: float) -> float | None:
    """The bias makes `share` of its move in log-odds, and so does the prevalence behind it."""
    if not (assumed and found):
        return None
    return float(expit((1 - share) * logit(assumed) + share * logit(found))) if share else assumed


def _for_classes(
    target: Target, old: Target, before: Calibration, taught: np.ndarray
) -> Calibration:
    """Of a multiclass target. A class that is new, and was not taught, is never predicted."""
    biases = dict(zip(old.classes, before.bias.tolist(), strict=False))
    if not biases or old.classes == target.classes:
        return before
    fresh = np.where(taught, np.median(before.bias), ABSENT_CLASS_BIAS)
    bias = np.array([biases.get(*pair) for pair in zip(target.classes, fresh, strict=True)])
    return before._replace(scale=np.full(len(bias), before.scale[0]), bias=bias)


def with_retained_calibration(
    model: FoldModel, prepared: PreparedCohort, cluster: Cluster, start: StartingPoint
) -> tuple[FoldModel, StartingSets | None]:
    """`model` was calibrated anew, which stays only for what the starting model did not have."""
    source, fold, settings = start.source, model.fold, model.config.calibration
    assert source is not None
    kept, olds = _kept_outputs(model, prepared, start), source.description.outputs_by_name
    sigmoids = [output for output in kept if output.kind.has_thresholds]
    drift = _drift(model.with_stages_for(sigmoids), prepared, cluster, start) if sigmoids else {}
    rows = prepared.rows_of(fold, VALIDATION)
    records, record = np.unique(prepared.records[rows], return_inverse=True)
    scores = model.raw_scores(rows, prepared.inputs, cluster)
    has_sets = prepared.preprocessing.any_leads and source.description.preprocessing.any_leads
    calibrations, by_set, moves = dict(model.calibrations), {}, []
    for target in kept:
        name, own = target.name, model.calibrations[target.name]
        old, before = olds.get(name, target._replace(classes=())), start.calibrations.get(name, own)
        if not target.kind.has_thresholds:
            lean = settings.lean(training_counts(prepared, fold, target))
            taught = taught_classes(prepared, fold, target)
            lean, before = np.where(taught, lean, np.nan), _for_classes(target, old, before, taught)
            truth = prepared.labels(target).truth[records]
            calibrations[name] = with_justified_classes(before, scores[name], record, truth, lean)
            continue
        marks = correctable_marks(prepared, fold, target, records)
        begun = _starting(target, own, old, before, drift)
        moved, shares = adapted(begun, scores[name], record, marks, settings.sensitivity)
        assumed = source.prevalence(name)
        prevalence = _moved_prevalence(assumed, own.prevalence, shares[0])
        calibrations[name] = moved._replace(prevalence=prevalence)
        if assumed and prevalence and abs(logit(prevalence) - logit(assumed)) > _NOTABLE_MOVE:
            moves.append(
                f"Fine-tuning moved the prevalence of {target.words_for(1)} that the probabilities "
                f"assume from {assumed:.2g} to {prevalence:.2g}, towards that of the new data. "
                "`mi-dl calibrate --prevalence` sets another."
            )
        if has_sets:
            table = source.lead_sets.calibration(old) if name in olds else own.stacked([own] * SETS)
            by_set[name] = _starting(target, own, old, table, drift)
    same_first = model.outputs[0].name == source.description.outputs[0].name
    sets = (
        StartingSets(by_set, source.lead_sets.auroc if same_first else None) if has_sets else None
    )
    warnings = retention_warnings(model, prepared, source.description, [one.name for one in kept])
    return replace(model, calibrations=calibrations, warnings=(*warnings, *moves)), sets
