"""Whether a recording is fit for a prediction, and which of its beats are."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import compress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mi_dl.dsp.filters import Spectrum
from mi_dl.errors import SignalQualityError
from mi_dl.quality import gaps
from mi_dl.quality.calibration_pulse import between_pulses
from mi_dl.quality.examination import examine_strip
from mi_dl.quality.findings import Finding, Notice, Refusal, Rejection, Unfit
from mi_dl.quality.layout import Layout, Leads
from mi_dl.quality.limb_law import column_order
from mi_dl.quality.measures import Strip
from mi_dl.quality.simultaneity import simultaneity
from mi_dl.quality.wiring import check_wiring
from mi_dl.records.leads import (
    FRANK_LEADS,
    STANDARD_LEADS,
    can_provide,
    providable,
    require_leads,
    select_leads,
    source_leads,
)
from mi_dl.records.paper_layout import is_staggered, lead_spans
from mi_dl.records.record import Record
from mi_dl.records.validation import validated

# A cold start on a rhythm strip does without the code for paper and median beats.
if TYPE_CHECKING:
    from mi_dl.quality.paper.rebuilt import Rebuilt

_STRIP_SECONDS = 1.5


class Inspection(NamedTuple):
    """A recording that passed.

    Attributes:
        record: the needed leads, with gaps bridged, calibration pulses cut off and every warning
            so far. Of paper and of a median beat, a recording made of each lead's own beats.
        peaks: each R peak whose beat touches no gap, in fractional samples at `record.fs`.
        sound: all leads that show those beats, needed or not.
        source: the recording on its own time axis, with NaN where it holds no ECG.
        source_peaks: the beats that were used, on that axis.
        rebuilt: whether `record` was made of beats, and so is no piece of `source`.
        spectrum: of `record`, for further filters.
        findings: what the last of the record's warnings say, one for each.
    """

    record: Record
    peaks: np.ndarray
    sound: Record
    source: Record
    source_peaks: np.ndarray
    rebuilt: bool
    spectrum: Spectrum
    findings: tuple[Finding, ...] = ()


class _Ordinary(NamedTuple):
    """A `record` of simultaneous leads, which is `source` from sample `start` or else `rebuilt`."""

    record: Record
    source: Record
    start: int
    spans: np.ndarray
    rebuilt: "Rebuilt | None" = None


def inspect_signal(
    record: Record, needed: Sequence[str], any_leads: bool = False, median_beat: bool = False
) -> Inspection:
    """Check a recording and find its beats. Faults count only in leads that `needed` rests on.

    With `any_leads`, the result holds those of `needed` that are there and fit. With
    `median_beat`, the recording may be one.

    Raises:
        SignalQualityError: the signal is unfit for a prediction.
        RecordError: the record is malformed or lacks a needed lead.
    """
    record, needed = validated(record), tuple(needed)
    if not any_leads or set(needed).isdisjoint(record.leads):
        require_leads(record, needed)
    record, found = _bridge_short_gaps(record, needed)
    try:
        return _inspect(_make_ordinary(record, median_beat), needed, any_leads, found)
    except Rejection as rejection:
        # Leads that are apart in time fail other checks too, which would name a false cause.
        apart = (one for one in found if one.kind is Notice.NOT_SIMULTANEOUS)
        cause = next((one._replace(kind=Refusal.NOT_SIMULTANEOUS) for one in apart), None)
        fault = cause or rejection.finding
        raise SignalQualityError.about(record.name, fault.kind, fault.as_refusal()) from None


def _bridge_short_gaps(record: Record, needed: Sequence[str]) -> tuple[Record, list[Finding]]:
    signal = gaps.bridge_short_gaps(record.signal, record.fs)
    if signal is record.signal:
        return record, []
    # What is missing before a trace's first sample or after its last is no gap in it.
    known = ~np.isnan(record.signal)
    begun, unended = (np.logical_or.accumulate(way, axis=1) for way in (known, known[:, ::-1]))
    filled = (begun & unended[:, ::-1] & ~known & ~np.isnan(signal)).sum(axis=1)
    filled *= np.isin(record.leads, source_leads(record.leads, needed))
    numbers = {"count": int(filled.sum()), "ms": 1000 * gaps.SHORT_SECONDS}
    finding = Finding(Notice.SHORT_GAPS, tuple(compress(record.leads, filled)), numbers)
    return replace(record, signal=signal), [finding] if filled.any() else []


def _make_ordinary(record: Record, median_beat: bool) -> _Ordinary:
    """Tell paper, a median beat and a rhythm strip apart."""
    spans = lead_spans(record.signal, record.fs)
    if spans[:, 0].any() and is_staggered(spans):
        from mi_dl.quality.paper.columns import rebuild_paper

        rebuilt = rebuild_paper(record, spans)
        return _Ordinary(rebuilt.record, rebuilt.source, 0, spans, rebuilt)

    inner, source = between_pulses(record), record
    if inner.stop - inner.start < record.signal.shape[1]:
        source = replace(record, signal=np.full_like(record.signal, np.nan))
        source.signal[:, inner] = record.signal[:, inner]
        record = replace(record, signal=np.ascontiguousarray(record.signal[:, inner]))
        spans = lead_spans(record.signal, record.fs)
    if record.signal.shape[1] >= _STRIP_SECONDS * record.fs:
        return _Ordinary(record, source, inner.start, spans)
    from mi_dl.quality.paper.median_beats import rebuild_median_beat

    rebuilt = rebuild_median_beat(record, median_beat)
    return _Ordinary(rebuilt.record, source, inner.start, spans, rebuilt)


@lru_cache(maxsize=64)
def _layout(live: tuple[str, ...], fs: float, needed: tuple[str, ...], *flags: bool) -> Layout:
    rows = providable(live, STANDARD_LEADS)
    if len(rows) < len(STANDARD_LEADS) or not set(needed).isdisjoint(FRANK_LEADS):
        rows += tuple(lead for lead in FRANK_LEADS if lead in live)
    return Layout(rows or needed[:1], fs, needed, *flags)


def _strip(record: Record, needed: tuple[str, ...], any_leads: bool) -> Strip:
    varies = np.fmax.reduce(record.signal, axis=1) > np.fmin.reduce(record.signal, axis=1)
    live, signal = tuple(compress(record.leads, varies.tolist())), record.signal
    layout = _layout(live, record.fs, needed, any_leads, record.fs_stated)
    if not layout.rows == live == record.leads:
        signal = layout.arrange(select_leads(record, live or record.leads))
    mask = layout.mask(live)
    return Strip(gaps.mark_dropouts(signal, record.fs, mask), mask, layout)


def _inspect(
    ordinary: _Ordinary, wanted: tuple[str, ...], any_leads: bool, found: list[Finding]
) -> Inspection:
    """Adds to what was `found`. A model for any leads goes on without the unfit ones."""
    record, source, start, spans, rebuilt = ordinary
    strip = _strip(record, wanted, any_leads)
    layout = strip.layout
    found += rebuilt.notices if rebuilt else simultaneity(strip, spans)
    order = column_order(strip, paper=bool(rebuilt and rebuilt.paper))
    if pair := layout.names(order != np.arange(len(order))):
        found.append(Finding(Notice.SWAPPED_COLUMNS, pair))
        names = tuple({pair[0]: pair[1], pair[1]: pair[0]}.get(one, one) for one in record.leads)
        record, source = replace(record, leads=names), replace(source, leads=names)
        rebuilt = rebuilt and replace(rebuilt, source=replace(rebuilt.source, leads=names))
        strip = Strip(strip.signal[order], strip.live, layout)

    kept = [lead for lead in wanted if lead in record.leads] if any_leads else list(record.leads)
    left_out: list[Finding] = []
    while True:
        needed = providable(tuple(kept), wanted)
        leads = Leads(layout, layout.mask(kept) & strip.live)
        try:
            if rebuilt:
                rebuilt.reject_unfit(source_leads(kept, needed))
            empty = _empty_leads(kept, layout.names(leads.measured), needed)
            passed = rebuilt.examine(strip, leads) if rebuilt else examine_strip(strip, leads)
            break
        except Rejection as rejection:
            if not (any_leads and isinstance(rejection.finding.kind, Unfit)):
                raise
            left_out.append(rejection.finding)
        if not (kept := [lead for lead in kept if lead not in left_out[-1].leads]):
            raise Rejection(Finding(Refusal.NO_LEAD, causes=tuple(left_out)))

    findings = (*found, *empty, *passed.findings, *check_wiring(passed, leads), *left_out)
    whole = replace(record, signal=passed.spectrum.signal, leads=layout.rows)
    record, sound = select_leads(whole, needed), select_leads(whole, layout.names(passed.sound))
    if findings:
        words = (finding.as_warning() for finding in findings)
        record = replace(record, warnings=(*record.warnings, *words))
    spectrum = passed.spectrum if needed == layout.rows else Spectrum(record.signal, record.fs)
    used = start + (rebuilt.source_peaks if rebuilt else passed.peaks)
    return Inspection(record, passed.peaks, sound, source, used, bool(rebuilt), spectrum, findings)


def _empty_leads(kept: list[str], live: tuple[str, ...], needed: tuple[str, ...]) -> list[Finding]:
    empty = tuple(lead for lead in source_leads(kept, needed) if lead not in live)
    # Exports fill leads that they did not compute with zeros, but I and II are always measured.
    if not can_provide(live, needed) or "I" in empty or "II" in empty:
        raise Rejection(Finding(Unfit.FLAT, empty))
    return [Finding(Notice.EMPTY_LEADS, empty)] if empty else []
