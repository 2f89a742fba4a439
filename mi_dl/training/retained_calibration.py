"""Calibrate a fine-tuned fold: as its starting model was, but for what validation justifies."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mi_dl.batches.prepared_cohort import PreparedCohort
from mi_dl.batches.splits import TRAIN, VALIDATION
from mi_dl.batches.targets import stage_targets, teachable_findings
from mi_dl.datasets.findings import UNKNOWN, finding_labels
from mi_dl.devices.cluster import Cluster
from mi_dl.evaluation.adaptation import (
    adapted,
    cases_to_show,
    followed_by,
    undoing_drift,
    with_justified_sites,
)
from mi_dl.evaluation.calibration import MIN_RECORDS_FOR_THRESHOLD, Calibration
from mi_dl.evaluation.scores import site_indices
from mi_dl.inference.bundle import Bundle
from mi_dl.training.fine_tuning import StartingPoint
from mi_dl.training.fold_model import SCORING_BATCH, FoldModel
from mi_dl.training.retention import taught_sites
from mi_dl.training.starting_calibration import calibration_of


def _with_sites(
    own: Calibration,
    before: Calibration,
    model: FoldModel,
    prepared: PreparedCohort,
    logits: np.ndarray,
    record: np.ndarray,
) -> Calibration:
    counts = _site_counts(prepared, model.fold)
    taught = taught_sites(prepared, model.fold)
    lean = np.where(taught, model.config.calibration.site_lean(counts), np.nan)
    site = site_indices(prepared.entries_of(model.fold, VALIDATION), prepared.sites)
    moved = with_justified_sites(before, logits, record, site, lean)
    return replace(own, site_scale=moved.site_scale, site_bias=moved.site_bias)


def _site_counts(prepared: PreparedCohort, fold: int) -> np.ndarray:
    training = prepared.entries_of(fold, TRAIN)
    return stage_targets(training, "localization", prepared.sites).sum(axis=0)


def _calibrated_anew(model: FoldModel, prepared: PreparedCohort, start: Bundle) -> bool:
    """A new head has no calibration to keep, and nor have sets of leads that are new."""
    about = start.description
    new_head = "joint" in model.stages and about.sites != prepared.sites
    return new_head or (prepared.preprocessing.any_leads and not about.preprocessing.any_leads)


def _untaught(model: FoldModel, prepared: PreparedCohort, start: Bundle) -> list[str]:
    about, parts = start.description, []
    taught = teachable_findings(prepared.entries_of(model.fold, TRAIN))
    if findings := [name for name in model.findings if name not in taught]:
        parts.append(", ".join(findings))
    if about.sites and about.sites == prepared.sites:
        sites = np.array(about.sites)[~taught_sites(prepared, model.fold)]
        if len(sites):
            parts.append("the sites" if len(sites) == len(about.sites) else ", ".join(sites))
    if not _calibrated_anew(model, prepared, start):
        parts += _unfitted(model, prepared)
    return parts


def _unfitted(model: FoldModel, prepared: PreparedCohort) -> list[str]:
    mi = [entry.mi for entry in prepared.entries_of(model.fold, VALIDATION)]
    if min(sum(mi), len(mi) - sum(mi)) < MIN_RECORDS_FOR_THRESHOLD:
        return ["the calibration and both thresholds"]
    if sum(mi) < cases_to_show(model.config.calibration.sensitivity):
        return [f"the high-sensitivity threshold, which {sum(mi)} infarcts cannot confirm"]
    return []


def _lost(model: FoldModel, prepared: PreparedCohort, start: Bundle) -> list[str]:
    about, parts = start.description, []
    if findings := [name for name in about.findings if name not in model.findings]:
        parts.append(", ".join(findings))
    if about.sites != prepared.sites:
        counts = dict(zip(prepared.sites, _site_counts(prepared, model.fold), strict=True))
        if sites := [name for name in (*counts, *about.sites) if not counts.get(name)]:
            parts.append(", ".join(dict.fromkeys(sites)))
    if about.preprocessing.any_leads and not prepared.preprocessing.any_leads:
        parts.append("a verdict from fewer leads")
    if _calibrated_anew(model, prepared, start):
        parts += [f"a sound fit of {what}" for what in _unfitted(model, prepared)]
    return parts


def _warnings(model: FoldModel, prepared: PreparedCohort, start: Bundle) -> tuple[str, ...]:
    name = start.description.method
    lists = {
        f"Fine-tuned on too few cases of these, which are kept from {name}": _untaught,
        f"Fine-tuned from {name} into a model that does not give": _lost,
    }
    found = {words: listed(model, prepared, start) for words, listed in lists.items()}
    return tuple(f"{words}: {'; '.join(parts)}." for words, parts in found.items() if parts)


def correctable_labels(
    prepared: PreparedCohort, fold: int, records: np.ndarray, findings: Sequence[str]
) -> np.ndarray:
    """(records, 1 + findings), MI first. A finding that was not taught stays as it was."""
    entries = [prepared.cohort.entries[index] for index in records]
    taught = teachable_findings(prepared.entries_of(fold, TRAIN))
    labels = np.where(np.isin(findings, taught), finding_labels(entries, findings), UNKNOWN)
    return np.column_stack([[entry.mi for entry in entries], labels])


def _drift(
    model: FoldModel, prepared: PreparedCohort, cluster: Cluster, start: StartingPoint
) -> dict[str, float]:
    """For MI and each finding, the shift of its logit that has it named as often as at the start.

    A few steps on a few records move every logit by chance, and the operating points with them.
    """
    stage = next(iter(model.stages))
    first = {stage: start.network(model.config, stage, str(cluster.device))}
    before = FoldModel(model.config, model.fold, first, start.findings)
    names = ["MI", *(name for name in model.findings if name in start.findings)]
    training, validation = (prepared.rows_of(model.fold, role) for role in (TRAIN, VALIDATION))
    rows = np.concatenate([training, validation])

    def logits(of: FoldModel) -> np.ndarray:
        found = cluster.map_batches(
            lambda own: of.detector_logits(prepared.rows.values[own]), rows, SCORING_BATCH
        )
        return found[:, [0, *(1 + place for place in of.places(names[1:]))]].astype(np.float64)

    shifts = undoing_drift(logits(model), logits(before), np.arange(len(rows)) >= len(training))
    return dict(zip(names, shifts.tolist(), strict=True))


def _starting_pairs(
    model: FoldModel, names: Sequence[str], pairs: np.ndarray, drift: Mapping[str, float]
) -> np.ndarray:
    """(..., 1 + findings, 2) scales and biases for `model`, from the start's for its `names`."""
    assert model.calibration is not None
    own = np.tile(model.calibration.scales_and_biases, (*pairs.shape[:-2], 1, 1))
    for place, name in enumerate(("MI", *model.findings)):
        if name in drift:
            shift = np.array([1, drift[name]])
            own[..., place, :] = followed_by(shift, pairs[..., ("MI", *names).index(name), :])
    return own


def with_retained_calibration(
    model: FoldModel, prepared: PreparedCohort, cluster: Cluster, start: StartingPoint
) -> FoldModel:
    """`model` was calibrated anew, which stays only for what the starting model did not have.

    Its lead sets are then the starting model's, for `with_lead_sets` to go on from.
    """
    own, source = model.calibration, start.source
    assert own is not None
    assert source is not None
    before = calibration_of(source, "joint" in model.stages)
    drift = _drift(model, prepared, cluster, start)
    rows = prepared.rows_of(model.fold, VALIDATION)
    records, record = np.unique(prepared.rows.records[rows], return_inverse=True)
    log_odds, findings, sites = model.parts(model.row_logits(prepared, rows, cluster))
    if not _calibrated_anew(model, prepared, source):
        fitted, thresholds, share = adapted(
            np.column_stack([log_odds, findings]),
            record,
            correctable_labels(prepared, model.fold, records, model.findings),
            _starting_pairs(model, start.findings, before.scales_and_biases, drift),
            before.thresholds,
            model.config.calibration.sensitivity,
        )
        assumed, found = source.prevalence, own.prevalence
        prevalence = assumed + share * (found - assumed) if assumed and found else None
        own = replace(own.with_detection(fitted, thresholds), prevalence=prevalence)
    if start.sites == prepared.sites:
        own = _with_sites(own, before, model, prepared, sites, record)
    table = None
    if source.description.preprocessing.any_leads and prepared.preprocessing.any_leads:
        pairs = _starting_pairs(model, start.findings, source.lead_sets.scales_and_biases, drift)
        table = source.lead_sets.with_scales_and_biases(model.findings, pairs)
    own = replace(own, warnings=_warnings(model, prepared, source))
    return replace(model, calibration=own, lead_sets=table)
