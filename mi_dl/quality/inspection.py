"""Whether a recording is fit for a verdict, and which of its beats are."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from mi_dl.dsp.beats import BEAT_FS, SAMPLES_AFTER, SAMPLES_BEFORE
from mi_dl.dsp.r_peaks import locate_r_peaks
from mi_dl.dsp.vcg import KORS_LEADS
from mi_dl.errors import RecordError, SignalQualityError, did_you_mean
from mi_dl.quality import faults, gaps, lead_choice
from mi_dl.quality.ecg_likeness import EcgLikeness, measure_likeness
from mi_dl.records import limits
from mi_dl.records.leads import (
    FRANK_LEADS,
    LIMB_WEIGHTS,
    STANDARD_LEADS,
    can_provide,
    canonical_lead,
    lead_list,
    limb_pair,
    require_leads,
    select_leads,
)
from mi_dl.records.record import Record

_MIN_BEATS, _FEW_BEATS = 3, 5
_MIN_SECONDS = 1.5
# No amplifier reaches this, and the squares of far larger values overflow.
_MAX_MILLIVOLTS = 1e8


@dataclass(frozen=True, eq=False)
class Inspection:
    """A recording that passed.

    Attributes:
        record: the needed leads, with gaps bridged and with every warning so far.
        peaks: each R peak whose beat touches no gap, in fractional samples at `record.fs`.
        sound: all leads that show those beats, needed or not.
    """

    record: Record
    peaks: np.ndarray
    sound: Record


def inspect_signal(record: Record, needed: Sequence[str], any_leads: bool = False) -> Inspection:
    """Check a recording and find its beats. Faults count only in leads that `needed` rests on.

    With `any_leads`, the result holds those of `needed` that are there and fit.

    Raises:
        SignalQualityError: the signal is unfit for a verdict.
        RecordError: the record is malformed or lacks a needed lead.
    """
    record = _validated(record)
    if not any_leads or set(needed).isdisjoint(record.leads):
        require_leads(record, needed)
    try:
        return _inspect_fit_leads(record, needed) if any_leads else _inspect(record, tuple(needed))
    except SignalQualityError as error:
        raise SignalQualityError(f"{record.name}: {error}") from None


def _validated(record: Record) -> Record:
    """Bring a record that may have been built by hand into the form that readers give."""
    try:
        signal = np.asanyarray(record.signal)
        names = [record.leads] if isinstance(record.leads, str) else list(map(str, record.leads))
        if signal.dtype.kind not in "iuf" or signal.ndim != 2 or not 0 < len(names) == len(signal):
            raise RecordError(
                f"the signal is {signal.dtype} of shape {signal.shape} for {len(names)} lead "
                "names. Pass real numbers as (leads, time), with one name a row."
            )
        leads = tuple(canonical_lead(name) or "" for name in names)
        if "" in leads:
            name = names[leads.index("")]
            advice = did_you_mean(name, STANDARD_LEADS + FRANK_LEADS)
            raise RecordError(f"{name!r} is not the name of a lead. {advice}")
        if len(set(leads)) < len(leads):
            raise RecordError(f"a lead is named twice in {', '.join(leads)}. Name each once.")
        if not isinstance(record.fs, Real):
            raise RecordError(f"fs must be a number of Hz, not {record.fs!r}.")
        if record.sex not in (None, "female", "male"):
            raise RecordError(f"sex must be 'female', 'male' or None, not {record.sex!r}.")
        if not (record.age is None or isinstance(record.age, Real)):
            raise RecordError(f"age must be a number of years or None, not {record.age!r}.")
        limits.check_rate(fs := float(record.fs))
        limits.check_size(*signal.shape, fs)
    except RecordError as error:
        raise RecordError(f"{record.name}: {error}") from None
    except (TypeError, ValueError) as error:
        raise RecordError(
            f"{record.name}: pass the signal as an array (leads, time) and the leads as names."
        ) from error
    with np.errstate(over="ignore"):
        signal = signal.astype(np.float32, order="C", copy=False)
    if hasattr(signal, "filled"):  # a masked array marks its gaps that way
        signal = signal.filled(np.nan)
    if signal.size and not -_MAX_MILLIVOLTS < signal.min() <= signal.max() < _MAX_MILLIVOLTS:
        bounded = signal.clip(-_MAX_MILLIVOLTS, _MAX_MILLIVOLTS)
        bounded[np.isinf(signal)] = np.nan
        signal = bounded
    return replace(
        record, signal=np.asarray(signal), leads=leads, fs=fs, warnings=tuple(record.warnings)
    )


def _inspect_fit_leads(record: Record, wanted: Sequence[str]) -> Inspection:
    """Leave unfit leads out until the rest passes. Limb leads are derived anew from the others."""
    kept = [lead for lead in wanted if lead in record.leads]
    causes: list[str] = []
    while kept:
        needed = tuple(lead for lead in wanted if can_provide(kept, [lead]))
        try:
            inspection = _inspect(select_leads(record, kept), needed, choosing=True)
        except faults.UnfitLeads as fault:
            if set(kept).isdisjoint(fault.leads):
                raise
            kept = [lead for lead in kept if lead not in fault.leads]
            causes.append(fault.cause)
            continue
        warnings = (*inspection.record.warnings, *(f"Left out: {cause}." for cause in causes))
        return replace(inspection, record=replace(inspection.record, warnings=warnings))
    raise SignalQualityError(
        f"no lead is usable: {'; '.join(causes)}. Check the electrodes and the export."
    )


def _inspect(record: Record, needed: tuple[str, ...], choosing: bool = False) -> Inspection:
    """When `choosing`, leads that would only earn a warning or cost beats are refused too."""
    fs, length = record.fs, record.signal.shape[1]
    if length < _MIN_SECONDS * fs:
        raise _too_few_beats(f"the recording lasts {length / fs:.2g} s at {fs:g} Hz")
    measured = _live_leads(record, needed)
    sources = _sources(measured.leads, needed)
    measured = replace(measured, signal=gaps.mark_dropouts(measured.signal, fs))
    if choosing:
        lead_choice.refuse_flat_leads(measured)
    warnings = faults.check_amplitude(measured)

    missing = np.isnan(measured.signal)
    whole, kept = measured, None
    if missing.any():
        whole = replace(measured, signal=gaps.bridge(measured.signal))
        # The detector takes its levels from the typical second, which must not be an empty one.
        kept = gaps.outside_long_gaps(missing.mean(axis=0) > 0.5, fs)
    visible = whole if kept is None else replace(whole, signal=whole.signal[:, kept])
    peaks, found, sound = _find_beats(visible, sources, choosing)
    warnings += found + faults.check_clipping(measured, sources)

    cause = ""
    if kept is not None:
        peaks = kept[peaks.astype(int)] + peaks % 1
        if choosing:
            lead_choice.refuse_holed_leads(measured, peaks, _FEW_BEATS)
        whole_leads = [
            lead for lead, row in zip(measured.leads, missing, strict=True) if not row.any()
        ]
        sound = [lead for lead in sound if lead in sources or lead in whole_leads]
        holed = [lead for lead in sources if lead not in whole_leads]
        if holed:
            unknown = missing[[measured.leads.index(lead) for lead in holed]].any(axis=0)
            touched = gaps.touches_gap(peaks, unknown, fs)
            peaks = peaks[~touched]
            cause = f"{lead_list(holed)} missing or flat for {unknown.sum() / fs:.3g} s"
            warnings.append(f"Gaps: {cause}, which costs {touched.sum()} of the beats found.")

    room = SAMPLES_BEFORE * fs / BEAT_FS, length - 1 - SAMPLES_AFTER * fs / BEAT_FS
    count = np.count_nonzero((peaks >= room[0]) & (peaks < room[1]))
    if count < _MIN_BEATS:
        gap_note = f", as gaps cost the rest ({cause})" if cause else ""
        raise _too_few_beats(f"{count} whole in {length / fs:.3g} s at {fs:g} Hz{gap_note}")
    if count < _FEW_BEATS:
        warnings.append(f"Few beats: the verdict rests on {count}. Ten seconds are better.")
    selected = select_leads(whole, needed)
    selected = replace(selected, warnings=(*selected.warnings, *warnings))
    return Inspection(selected, peaks, select_leads(whole, sound))


def _too_few_beats(cause: str) -> SignalQualityError:
    return SignalQualityError(
        f"too few beats: {cause}; {_MIN_BEATS} are needed. {faults.CHECK_RATE}, or use a longer "
        "recording."
    )


def _live_leads(record: Record, needed: tuple[str, ...]) -> Record:
    """The measured leads that matter here, in the usual order, without those that hold nothing."""
    varies = np.fmax.reduce(record.signal, axis=1) > np.fmin.reduce(record.signal, axis=1)
    live = [lead for lead, alive in zip(record.leads, varies, strict=True) if alive]
    empty = [lead for lead in _sources(record.leads, needed) if lead not in live]
    # Exports fill leads that they did not compute with zeros, but I and II are always measured.
    if not can_provide(live, needed) or "I" in empty or "II" in empty:
        raise faults.detached(empty)
    order: tuple[str, ...] = STANDARD_LEADS + FRANK_LEADS
    if can_provide(live, STANDARD_LEADS) and set(needed).isdisjoint(FRANK_LEADS):
        order = STANDARD_LEADS
    record = select_leads(record, [lead for lead in order if lead in live])
    if empty:
        warning = f"Empty leads: {lead_list(empty)} flat or empty, and derived from the others."
        record = replace(record, warnings=(*record.warnings, warning))
    return record


def _sources(leads: Sequence[str], needed: Sequence[str]) -> list[str]:
    """Which of `leads` the `needed` ones are taken or derived from."""
    wanted = set(needed)
    if wanted.intersection(FRANK_LEADS).difference(leads):
        wanted = wanted.difference(FRANK_LEADS).union(KORS_LEADS)
    if wanted.intersection(LIMB_WEIGHTS).difference(leads):
        wanted.update(limb_pair(leads))
    return [lead for lead in leads if lead in wanted]


def _find_beats(
    record: Record, sources: list[str], choosing: bool
) -> tuple[np.ndarray, list[str], list[str]]:
    """The R peaks of a record without NaN, the warnings of the checks that rest on them, and the
    measured leads that show them."""
    measured = record.leads
    everything = [lead for lead in STANDARD_LEADS if can_provide(measured, [lead])]
    # Frank leads do not vote beside all twelve, so that a record and its 12-lead twin agree.
    voting = STANDARD_LEADS if len(everything) == len(STANDARD_LEADS) else None
    everything += [lead for lead in FRANK_LEADS if lead in measured]
    signal = select_leads(record, everything).signal

    flat = faults.flat_rows(signal)
    voters = ~flat & np.array([voting is None or lead in voting for lead in everything])
    peaks, measures = _detect(signal, voters, record.fs)
    beatless = faults.beatless_rows(measures) & ~flat
    if (beatless & voters).any():
        peaks, measures = _detect(signal, voters & ~beatless, record.fs)
    good = ~flat & ~beatless
    faults.check_heartbeat(
        measures if good.all() else measure_likeness(signal[good], record.fs, peaks)
    )
    warnings = faults.check_heart_rate(np.rint(peaks), record.fs, measures.pitch)

    rows = {lead: row for row, lead in enumerate(everything)}
    if choosing:
        lead_choice.refuse_noisy_leads(measures, flat, rows, measured)
    limbs = {lead: rows[lead] for lead in measured if lead in LIMB_WEIGHTS}
    warnings += faults.check_lost_leads(
        [lead for lead in sources if flat[rows[lead]]],
        [lead for lead in sources if beatless[rows[lead]]],
        len(limbs),
    )
    used = {lead: rows[lead] for lead in sources if good[rows[lead]]}
    warnings += faults.check_noise(measures, used) + faults.check_copies(measures, used)
    if not limbs.keys().isdisjoint(sources):
        warnings += faults.check_einthoven(measures, limbs)
        warnings += faults.check_arm_swap(
            measures, {k: row for k, row in rows.items() if good[row]}
        )
    # Judged by the voting leads alone, so that twins keep the same beats.
    if (buried := faults.buried_beats(measures, good & voters)).any():
        warnings.append(f"Noise: {buried.sum()} of {len(peaks)} beats are lost in it and left out.")
    return peaks[~buried], warnings, [lead for lead in measured if good[rows[lead]]]


def _detect(signal: np.ndarray, voters: np.ndarray, fs: float) -> tuple[np.ndarray, EcgLikeness]:
    if not voters.any():
        raise faults.no_heartbeat()
    peaks = locate_r_peaks(signal if voters.all() else signal[voters], fs)
    if len(peaks) < _MIN_BEATS:
        raise _too_few_beats(f"{len(peaks)} in {signal.shape[1] / fs:.3g} s at {fs:g} Hz")
    return peaks, measure_likeness(signal, fs, peaks)
