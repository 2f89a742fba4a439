"""What a batch keeps about the ST segment of a recording or window, beside its prediction."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mi_dl.dsp.beats import BEAT_FS, TYPICAL_BAND
from mi_dl.dsp.st_levels import st_beat, st_bounds
from mi_dl.errors import RecordError
from mi_dl.features.preprocessing import Prepared, Preprocessing, prepare
from mi_dl.inference.analysis import Analysis
from mi_dl.inference.st_rule import elevated_leads
from mi_dl.records.leads import STANDARD_LEADS, can_provide
from mi_dl.records.record import Record

# In ms. Above 120 beats a minute the T wave begins sooner, and the level is read sooner too.
_AFTER_J, _AFTER_J_WHEN_FAST, _FAST_INTERVAL = 80, 60, 500
_MEAN_OVER = 20  # one period of 50 Hz mains
# As the default model takes its signal, which then need not be prepared twice.
_FOR_ST = Preprocessing(
    highpass_hz=TYPICAL_BAND[0], lowpass_hz=TYPICAL_BAND[1], beats="median", any_leads=True
)
_STEP = 4  # of that band, every fourth sample holds all


class StFacts(NamedTuple):
    """All that counts and episodes need, so that a batch can go on from its progress file.

    Attributes:
        rule_applies: whether the leads could meet the rule for ST elevation at all.
        seconds: the length of a window.
        levels: of a window, in mV by lead; empty if they could not be measured.
        qrs_ms: the width of the QRS complex in the beat that they were measured on.
    """

    rule_applies: bool
    seconds: float = 0.0
    levels: Mapping[str, float] = {}
    qrs_ms: float | None = None


def can_meet_rule(leads: Iterable[str]) -> bool:
    """Whether two of `leads`, or of those that follow from them, are neighbours."""
    present = tuple(leads)
    raised = {lead: math.inf for lead in STANDARD_LEADS if can_provide(present, [lead])}
    return bool(elevated_leads(raised, None, None))


def st_facts(record: Record, analysis: Analysis | None, is_window: bool) -> StFacts:
    """`analysis` is None for a record that was refused."""
    applies = analysis is not None and can_meet_rule(analysis.j_levels or record.leads)
    if not is_window:
        return StFacts(applies)
    prepared = analysis and _prepared(record, analysis)
    seconds = record.signal.shape[1] / record.fs
    levels, qrs_ms = _measure(prepared) if prepared else ({}, None)
    return StFacts(applies, seconds, levels, qrs_ms)


def _prepared(record: Record, analysis: Analysis) -> Prepared | None:
    """The same signal whatever the model, which may scale it or take other leads."""
    own = analysis.bundle.description.preprocessing
    if own.beats != "strip" and replace(own, beats=_FOR_ST.beats) == _FOR_ST:
        return analysis.prepared
    try:
        return prepare(record, _FOR_ST)
    except RecordError:
        return None


def _measure(prepared: Prepared) -> tuple[dict[str, float], float | None]:
    """The typical beat's level after the J point against that before its QRS, and the QRS width."""
    leads, peaks = prepared.used_leads, prepared.peaks.astype(float)
    rows = [prepared.leads.index(lead) for lead in leads]
    beat = st_beat(prepared.signal[rows, ::_STEP], BEAT_FS / _STEP, peaks / _STEP)
    if beat is None or (bounds := st_bounds(beat)) is None:
        return {}, None
    onset, j_point = bounds
    is_fast = len(peaks) > 1 and np.median(np.diff(peaks)) < _FAST_INTERVAL
    first = j_point + (_AFTER_J_WHEN_FAST if is_fast else _AFTER_J) - _MEAN_OVER // 2
    reference, level = (
        beat[:, start : start + _MEAN_OVER].mean(axis=1) for start in (onset - _MEAN_OVER, first)
    )
    return dict(zip(leads, (level - reference).tolist(), strict=True)), float(j_point - onset)
