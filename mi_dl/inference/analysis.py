"""From a Record to one model's prediction, with all that led to it."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from mi_dl.features.covariates import stand_in_words
from mi_dl.features.preprocessing import Prepared, Preprocessing, prepare
from mi_dl.inference.bundle import Bundle
from mi_dl.inference.decisions import decided
from mi_dl.inference.prediction import Prediction
from mi_dl.inference.st_rule import elevated_leads, j_levels
from mi_dl.quality.beat_changes import check_beat_changes
from mi_dl.records.lead_sets import ALL_TWELVE, set_number, unseen_walls
from mi_dl.records.leads import STANDARD_LEADS
from mi_dl.records.record import Record
from mi_dl.targets.calibration import OPERATING_POINTS
from mi_dl.targets.infarction import MI


class Analysis(NamedTuple):
    """A prediction with what led to it, for reports and evaluation. Not a public interface."""

    prediction: Prediction
    bundle: Bundle
    prepared: Prepared
    # (rows, columns) by output.
    row_probabilities: dict[str, np.ndarray]
    j_levels: dict[str, float]
    # What to group each of the prediction's warnings by.
    warning_kinds: tuple[str, ...] = ()


def _fewer_leads(bundle: Bundle, leads: Sequence[str]) -> str:
    auroc = bundle.lead_sets.auroc
    own, full = auroc[set_number(leads)], auroc[ALL_TWELVE]
    missing = [lead for lead in STANDARD_LEADS if lead not in leads]
    which = (
        f"lacks {', '.join(missing)}"
        if len(missing) < len(leads)
        else f"rests on {', '.join(leads)}"
    )
    text = (
        f"{'Single lead' if len(leads) == 1 else 'Fewer leads'}: the prediction {which}. On the "
        f"model's validation records that gives an AUROC of {own:.3f}, against {full:.3f} with all "
        "twelve."
    )
    if MI in bundle.description.outputs and (walls := unseen_walls(leads)):
        listed = " or ".join(filter(None, [", ".join(walls[:-1]), walls[-1]]))
        text += f" No lead here sees the {listed} wall."
    return text


def band_warnings(settings: Preprocessing, fs: float) -> list[str]:
    if settings.holds_band(fs):
        return []
    return [f"At {fs:g} Hz the record lacks frequencies that the model was trained on."]


def analyse_with(
    bundle: Bundle, operating_point: str, record: Record, frank: str | None = None
) -> Analysis:
    """`frank` overrides the model's choice between measured and estimated Frank leads."""
    description = bundle.description
    settings = description.preprocessing
    if frank is not None:
        settings = replace(settings, frank="kors" if frank == "kors" else "measured")
    prepared = prepare(record, settings)
    inputs = bundle.inputs(prepared)
    covariates = bundle.covariates(prepared)
    rows = bundle.score(inputs, covariates)
    leads = prepared.used_leads

    # Each with what to group it by.
    warnings = list(zip(prepared.warning_kinds, prepared.warnings, strict=True))
    warnings += [(text, text) for text in description.warnings]
    for name in compress(description.covariates, np.isnan(covariates)):
        text = f"This model takes the {name}, which is not known, and so taken as"
        warnings.append((f"no {name}", f"{text} {stand_in_words(name)}. Give it with --{name}."))
    beats = len(prepared.peaks)
    if bundle.feature_set is not None and len(inputs) < beats:
        text = f"{beats - len(inputs)} of {beats} beats gave no features and were not used."
        warnings.append(("beats without features", text))
        beats = len(inputs)
    warnings += [("narrow band", text) for text in band_warnings(settings, record.fs)]
    if leads != settings.leads:
        warnings.append(("fewer leads", _fewer_leads(bundle, leads)))
    inspection = prepared.inspection
    if not inspection.rebuilt:
        changes = check_beat_changes(inspection.sound, inspection.peaks)
        warnings += [(str(finding.kind), finding.as_warning()) for finding in changes]
    levels = j_levels(inspection.sound, inspection.peaks)
    if levels is None and not set(record.leads).isdisjoint(STANDARD_LEADS):
        text = "No J point: the QRS has no clear end, so ST elevation was not looked for."
        warnings.append(("no J point", text))
    point = OPERATING_POINTS.index(operating_point)
    means = {name: own.mean(axis=0) for name, own in rows.items()}
    thresholds = {name: own[:, point] for name, own in bundle.thresholds(leads).items()}
    prediction = Prediction(
        record=record.name,
        beats=beats,
        warnings=[text for _, text in warnings],
        model=description.method,
        leads=list(leads),
        st_elevation=elevated_leads(levels or {}, record.age, record.sex),
        **decided(description, means, thresholds),
    )
    kinds = tuple(kind for kind, _ in warnings)
    return Analysis(prediction, bundle, prepared, rows, levels or {}, kinds)
