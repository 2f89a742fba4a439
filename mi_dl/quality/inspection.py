"""Whether a recording is fit for a verdict, and which of its beats are."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from mi_dl.errors import SignalQualityError
from mi_dl.quality import faults, gaps, limb_law
from mi_dl.quality.calibration_pulse import between_pulses
from mi_dl.quality.heartbeat import CHECK_RATE, too_few_beats
from mi_dl.quality.needed_leads import live_leads, source_leads
from mi_dl.quality.rhythm_strip import examine_strip
from mi_dl.quality.simultaneity import check_simultaneous
from mi_dl.quality.validation import validated
from mi_dl.quality.wiring import check_wiring
from mi_dl.records.leads import LIMB_WEIGHTS, can_provide, lead_list, require_leads, select_leads
from mi_dl.records.paper_layout import is_staggered, lead_spans
from mi_dl.records.record import Record

# A cold start on a rhythm strip does without the code for paper and median beats.
if TYPE_CHECKING:
    from mi_dl.quality.stretches import Rebuilt

_MEDIAN_BEAT_SECONDS, _STRIP_SECONDS = 0.6, 1.5


@dataclass(frozen=True, eq=False)
class Inspection:
    """A recording that passed.

    Attributes:
        record: the needed leads, with gaps bridged, calibration pulses cut off and every warning
            so far. Of paper and of a median beat, a recording made of each lead's own beats.
        peaks: each R peak whose beat touches no gap, in fractional samples at `record.fs`.
        sound: all leads that show those beats, needed or not.
        source: the recording on its own time axis, with NaN where it holds no ECG.
        source_peaks: the beats that were used, on that axis.
        rebuilt: whether `record` was made of beats, and so is no piece of `source`.
    """

    record: Record
    peaks: np.ndarray
    sound: Record
    source: Record
    source_peaks: np.ndarray
    rebuilt: bool


@dataclass(frozen=True, eq=False)
class _Subject:
    """What the checks run on: `record`, which is `source` from sample `start` or else `rebuilt`."""

    record: Record
    source: Record
    start: int = 0
    rebuilt: "Rebuilt | None" = None
    paper: bool = False


def inspect_signal(
    record: Record, needed: Sequence[str], any_leads: bool = False, median_beat: bool = False
) -> Inspection:
    """Check a recording and find its beats. Faults count only in leads that `needed` rests on.

    With `any_leads`, the result holds those of `needed` that are there and fit. With
    `median_beat`, the recording may be one.

    Raises:
        SignalQualityError: the signal is unfit for a verdict.
        RecordError: the record is malformed or lacks a needed lead.
    """
    record = validated(record)
    if not any_leads or set(needed).isdisjoint(record.leads):
        require_leads(record, needed)
    apart = None
    try:
        subject = _subject(_bridge_short_gaps(record, needed), median_beat)
        if not subject.rebuilt and (apart := check_simultaneous(subject.record)):
            subject = replace(subject, record=_warned(subject.record, [f"The {apart}"]))
        subject = _mend_columns(subject, needed)
        if any_leads:
            return _inspect_fit_leads(subject, needed)
        return _inspect(subject, subject.record, tuple(needed), choosing=False)
    except SignalQualityError as error:
        # Leads that are apart in time fail other checks too, which would name a false cause.
        raise SignalQualityError(f"{record.name}: {f'the {apart}' if apart else error}") from None


def _warned(record: Record, warnings: Sequence[str]) -> Record:
    return replace(record, warnings=(*record.warnings, *warnings)) if warnings else record


def _bridge_short_gaps(record: Record, needed: Sequence[str]) -> Record:
    signal, filled = gaps.bridge_short_gaps(record.signal, record.fs)
    if not filled.any():
        return record
    counts = dict(zip(record.leads, filled.tolist(), strict=True))
    record = replace(record, signal=signal)
    if leads := [lead for lead in source_leads(record.leads, needed) if counts[lead]]:
        total = sum(counts[lead] for lead in leads)
        warning = (
            f"Short gaps: {lead_list(leads)} missing samples, {total} in all and "
            f"at most {1000 * gaps.SHORT_SECONDS:.0f} ms at a time. They were bridged."
        )
        record = _warned(record, [warning])
    return record


def _subject(record: Record, median_beat: bool) -> _Subject:
    """Tell paper, a median beat and a rhythm strip apart."""
    fs = record.fs
    spans = lead_spans(record.signal, fs)
    if is_staggered(spans):
        from mi_dl.quality.paper_beats import rebuild_paper

        rebuilt = rebuild_paper(record, spans)
        return _Subject(rebuilt.record, rebuilt.source, rebuilt=rebuilt, paper=True)

    inner, source = between_pulses(record), record
    if inner.stop - inner.start < record.signal.shape[1]:
        source = replace(record, signal=np.full_like(record.signal, np.nan))
        source.signal[:, inner] = record.signal[:, inner]
        record = replace(record, signal=np.ascontiguousarray(record.signal[:, inner]))
    seconds = record.signal.shape[1] / fs
    if seconds >= _STRIP_SECONDS:
        return _Subject(record, source, inner.start)
    if seconds < _MEDIAN_BEAT_SECONDS:
        raise too_few_beats(f"the recording lasts {seconds:.2g} s at {fs:g} Hz")
    from mi_dl.quality.median_beats import rebuild_median_beat

    rebuilt = rebuild_median_beat(record)
    if not median_beat:
        raise SignalQualityError(
            f"the recording lasts {seconds:.2g} s at {fs:g} Hz and looks like one median beat, but "
            "this model scores the single beats of a rhythm strip. Use a shipped model, or one "
            f"trained with --preprocess.beats median. If it should be longer: {CHECK_RATE.lower()}."
        )
    return _Subject(rebuilt.record, source, inner.start, rebuilt)


def _mend_columns(subject: _Subject, needed: Sequence[str]) -> _Subject:
    """Give two swapped limb columns their true names."""
    record = subject.record
    if LIMB_WEIGHTS.keys().isdisjoint(source_leads(record.leads, needed)):
        return subject
    if not (names := limb_law.swapped_columns(record, subject.paper)):
        return subject
    leads = tuple(names.get(lead, lead) for lead in record.leads)
    pair = " and ".join(lead for lead in LIMB_WEIGHTS if lead in names)
    warning = (
        f"Swapped columns: Einthoven's law holds only with {pair} exchanged, so they were. "
        "Check the leads' names and order (--leads)."
    )
    rebuilt = subject.rebuilt
    return replace(
        subject,
        record=_warned(replace(record, leads=leads), [warning]),
        source=replace(subject.source, leads=leads),
        rebuilt=rebuilt and replace(rebuilt, source=replace(rebuilt.source, leads=leads)),
    )


def _inspect_fit_leads(subject: _Subject, wanted: Sequence[str]) -> Inspection:
    """Leave unfit leads out until the rest passes. Limb leads are derived anew from the others."""
    kept = [lead for lead in wanted if lead in subject.record.leads]
    causes: list[str] = []
    while kept:
        needed = tuple(lead for lead in wanted if can_provide(kept, [lead]))
        try:
            inspection = _inspect(subject, select_leads(subject.record, kept), needed, True)
        except faults.UnfitLeads as fault:
            if set(kept).isdisjoint(fault.leads):
                raise
            kept = [lead for lead in kept if lead not in fault.leads]
            causes.append(fault.cause)
            continue
        warnings = [f"Left out: {cause}." for cause in causes]
        return replace(inspection, record=_warned(inspection.record, warnings))
    raise SignalQualityError(
        f"no lead is usable: {'; '.join(causes)}. Check the electrodes and the export."
    )


def _inspect(
    subject: _Subject, record: Record, needed: tuple[str, ...], choosing: bool
) -> Inspection:
    """Judge `record`, which holds some or all of the subject's leads."""
    rebuilt = subject.rebuilt
    if rebuilt:
        rebuilt.refuse_unfit_leads(source_leads(record.leads, needed))
    record = live_leads(record, needed)
    sources = source_leads(record.leads, needed)
    if rebuilt:
        record, beats = rebuilt.examine(record, sources)
    else:
        record, beats = examine_strip(record, sources, choosing)
    warnings, sound = beats.warnings, select_leads(record, beats.sound)

    limbs = not LIMB_WEIGHTS.keys().isdisjoint(sources)
    if limbs:
        clipped = any(warning.startswith("Clipping") for warning in warnings)
        peaks = np.resize(beats.peaks, max(len(beats.peaks), 2))
        warnings += limb_law.check_einthoven(sound, peaks, subject.paper, clipped)
    judged = [lead for lead in sound.leads if limbs or lead not in LIMB_WEIGHTS]
    if judged:
        doubt_gain = not any(warning.startswith("Unusual amplitude") for warning in warnings)
        warnings += check_wiring(select_leads(sound, judged), beats.peaks, doubt_gain)

    source_peaks = subject.start + (rebuilt.source_peaks if rebuilt else beats.peaks)
    selected = _warned(select_leads(record, needed), warnings)
    return Inspection(selected, beats.peaks, sound, subject.source, source_peaks, bool(rebuilt))
