"""The page of a predicted record. Nothing here may import torch."""

from pathlib import Path
from typing import Any

import numpy as np

from mi_dl.dsp.amplitudes import ST_OFFSET_MS, measure_beat
from mi_dl.dsp.beats import BEAT_FS
from mi_dl.inference.analysis import Analysis
from mi_dl.inference.explanation import PARTS, can_explain, explain
from mi_dl.inference.remarks import mimic_remark, st_remark
from mi_dl.inference.st_rule import cut_off
from mi_dl.records.leads import FRANK_LEADS, STANDARD_LEADS
from mi_dl.records.record import Record
from mi_dl.reports.attribution import draw_attribution
from mi_dl.reports.excerpt import HIGHPASS_HZ, LOWPASS_HZ, Excerpt, take_excerpt
from mi_dl.reports.loops import draw_loops
from mi_dl.reports.modes import draw_modes
from mi_dl.reports.pages import write_page
from mi_dl.reports.paper import draw_sheets
from mi_dl.targets.kinds import Label
from mi_dl.targets.target import Target

INDEX = "index.html"
_MOST_EXPLAINED = 4


def _ecg(excerpt: Excerpt, model_leads: tuple[str, ...]) -> dict[str, Any]:
    # Frank leads get paper when the model reads them, or when there is nothing else.
    standard = [lead for lead in excerpt.signals if lead in STANDARD_LEADS]
    only_standard = standard and set(model_leads).isdisjoint(FRANK_LEADS)
    leads = standard if only_standard else list(excerpt.signals)
    intervals = np.diff(excerpt.peaks)
    return {
        "sheets": draw_sheets(excerpt, leads),
        "shown_leads": leads,
        "heart_rate": 60 * BEAT_FS / np.median(intervals) if len(intervals) else None,
    }


def _median_beat(excerpt: Excerpt, shown: list[str]) -> dict[str, Any]:
    """The measurements and the loops, which share one delineation."""
    leads = list(excerpt.medians)
    beat = np.array(list(excerpt.medians.values()))
    measured = measure_beat(beat) if leads else None
    loops = []
    if set(leads).issuperset(FRANK_LEADS):
        level = measured.isoelectric if measured else np.median(beat, axis=1)
        vector = (beat - level[:, None])[[leads.index(lead) for lead in FRANK_LEADS]]
        loops = draw_loops(vector, measured.waves if measured else None)
    amplitudes = {}
    if measured:
        amplitudes = {
            wave: [values[leads.index(lead)] if lead in leads else None for lead in shown]
            for wave, values in {"Q": measured.q, "ST": measured.st, "T": measured.t}.items()
        }
    return {"amplitudes": amplitudes, "st_offset": ST_OFFSET_MS, "loops": loops}


def _explained(target: Target, label: Label | None) -> dict[str, str]:
    """The classes that a page explains, with their titles."""
    if isinstance(label, bool):
        return {target.classes[1]: f"{target.words_for(1)} against {target.words_for(0)}"}
    if isinstance(label, str):
        others = "sites" if target.is_built_in else "classes"
        return {
            label: f"{target.words_for(target.classes.index(label))} against the other {others}"
        }
    return {name: f"{name} against its absence" for name in (label or [])[:_MOST_EXPLAINED]}


def _model_view(analysis: Analysis) -> dict[str, Any]:
    """The explanations and the modes, both of the median beat as the model takes it."""
    if not can_explain(analysis.bundle):
        return {"explanation": None, "modes": None}
    beat = analysis.prepared.median_beat()
    explanation = explain(analysis.bundle, beat, analysis.bundle.covariates(analysis.prepared))
    targets = {
        title: explanation.attributions[target.name][name]
        for target in analysis.bundle.description.targets
        for name, title in _explained(target, analysis.prediction.labels[target.name]).items()
    }
    return {
        "explanation": explanation,
        "beat_parts": PARTS,
        "attributions": [draw_attribution(t, explanation, one) for t, one in targets.items()],
        "modes": draw_modes(analysis.bundle, beat),
    }


def write_record_page(path: Path, name: str, record: Record, analysis: Analysis) -> None:
    preprocessing = analysis.bundle.description.preprocessing
    excerpt = take_excerpt(record, analysis.prepared)
    ecg = _ecg(excerpt, preprocessing.leads)
    write_page(
        path,
        "record.html",
        name=name,
        index=INDEX,
        fs=record.fs,
        band=(HIGHPASS_HZ, min(LOWPASS_HZ, record.fs / 2)),
        prediction=analysis.prediction,
        preprocessing=preprocessing,
        j_levels=analysis.j_levels,
        cut_offs={lead: cut_off(lead, record.age, record.sex) for lead in analysis.j_levels},
        st_remark=st_remark(analysis.prediction),
        mimic_remark=mimic_remark(analysis.prediction),
        excerpt=excerpt,
        **ecg,
        **_median_beat(excerpt, ecg["shown_leads"]),
        **_model_view(analysis),
    )
