"""From the leads that a machine exports, each with its own scale and start, to a Record."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mi_dl.errors import RecordError
from mi_dl.records import limits
from mi_dl.records.demographics import Person
from mi_dl.records.lead_spelling import canonical_lead
from mi_dl.records.leads import FRANK_LEADS, STANDARD_LEADS, can_provide
from mi_dl.records.read_options import ReadOptions, lead_names
from mi_dl.records.record import Record
from mi_dl.records.units import MILLIVOLTS_IN, canonical_unit

# The numbers that SCP-ECG gave the leads, and that DICOM and IEEE 11073 took over.
_LEAD_CODES = dict(enumerate(("I", "II", "V1", "V2", "V3", "V4", "V5", "V6"), 1))
_LEAD_CODES |= {16: "X", 17: "Y", 18: "Z", 61: "III", 62: "aVR", 63: "aVL", 64: "aVF"}
_LEAD_CODES |= {9: "V7", 11: "V3R", 12: "V4R", 19: "CC5", 20: "CM5", 65: "-aVR", 66: "V8", 67: "V9"}


class Trace(NamedTuple):
    """One stretch of one channel, whose value in `unit` is `counts` * `scale` + `origin`.

    `start` is in seconds from any moment that the file's traces share, and `missing` is the
    count that stands for no sample. `stated` is the number of samples that the file announces.
    """

    label: str
    counts: np.ndarray
    scale: float
    unit: str
    origin: float = 0.0
    start: float = 0.0
    missing: int | None = None
    stated: int | None = None


class Waveforms(NamedTuple):
    """A rhythm strip, or median beats."""

    traces: Sequence[Trace]
    fs: float


def coded_lead(code: int, channel: int) -> str:
    return _LEAD_CODES.get(code, f"channel {channel + 1}")


def unsupported(variant: str) -> RecordError:
    return RecordError(
        f"{variant} cannot be decoded exactly. Export the ECG again uncompressed, or in another "
        "format."
    )


def damaged(format_name: str, cause: str) -> RecordError:
    """`cause` must quote nothing from the file, where names may stand anywhere."""
    return RecordError(f"truncated or damaged {format_name} ({cause}). Copy or export it again.")


def assemble_fuller(
    strip: Waveforms | None,
    read_beats: Callable[[], Waveforms | None],
    options: ReadOptions,
    person: Person,
) -> Record:
    """The strip, unless the file's median beats have more usable leads."""
    if strip is None:
        if (beats := read_beats()) is None:
            raise RecordError("this export has no waveforms. Export it with them included.")
        return assemble(beats, options, person)
    if (in_strip := _usable_leads(strip)) == len(STANDARD_LEADS):
        return assemble(strip, options, person)
    try:
        beats = read_beats()
    except RecordError as error:
        options.warnings.append(f"The file's median beats are not used: {error}")
        beats = None
    if beats is None or (in_beats := _usable_leads(beats)) <= in_strip:
        return assemble(strip, options, person)
    counts = f"the median beats have {in_beats} usable leads and the rhythm strip has {in_strip}"
    if flag := _flag_for_strip(strip, options):
        options.warnings.append(f"Rhythm strip: {counts}. To use the beats, leave out {flag}.")
        return assemble(strip, options, person)
    options.warnings.append(
        f"Rhythm strip left out: {counts}. To use the strip instead, pass --start 0."
    )
    return assemble(beats, options, person)


def _usable_leads(waveforms: Waveforms) -> int:
    """How many of the twelve, or of X, Y and Z, are there and not flat, or follow from such."""
    live = set()
    for trace in waveforms.traces:
        counts = trace.counts
        known = counts if trace.missing is None else counts[counts != trace.missing]
        if len(known) and known.min() < known.max() and (lead := canonical_lead(trace.label)):
            live.add(lead)
    standard = sum(can_provide(sorted(live), [lead]) for lead in STANDARD_LEADS)
    return max(standard, len(live.intersection(FRANK_LEADS)))


def _flag_for_strip(strip: Waveforms, options: ReadOptions) -> str | None:
    """An option that is about the strip: a median beat lies at no time."""
    if options.leads is not None and len(lead_names(options.leads)) == len(_by_label(strip.traces)):
        return "--leads"
    flags = {"--window": options.cursor, "--start": options.start, "--duration": options.duration}
    return next((flag for flag, value in flags.items() if value is not None), None)


def _by_label(traces: Sequence[Trace]) -> dict[str, list[Trace]]:
    by_label: dict[str, list[Trace]] = {}
    for trace in traces:
        by_label.setdefault(canonical_lead(trace.label) or trace.label, []).append(trace)
    return by_label


def assemble(waveforms: Waveforms, options: ReadOptions, person: Person) -> Record:
    """Place each trace at its time. A lead is NaN where none of its traces covers it."""
    by_label = _by_label(waveforms.traces)
    if not 0 < len(by_label) <= limits.MAX_CHANNELS:
        raise RecordError(
            f"the file holds {len(by_label)} channels. Export the ECG with its waveforms."
        )
    channels = list(by_label.values())
    columns = options.columns(list(by_label), [ch[0].unit for ch in channels], all_ecg=True)
    fs = options.rate(waveforms.fs)
    leads = {lead: channels[index] for lead, index in columns.items()}
    for lead, stretches in leads.items():
        _check(lead, stretches)
    used = [trace for stretches in leads.values() for trace in stretches]
    _compare_lengths(used, fs, options)
    zero = min(trace.start for trace in used)
    length = max(round((trace.start - zero) * fs) + len(trace.counts) for trace in used)
    first, stop = options.window(len(leads), length, fs)

    signal = np.full((len(leads), stop - first), np.nan, np.float32)
    for row, (lead, stretches) in zip(signal, leads.items(), strict=True):
        for trace in sorted(stretches, key=lambda trace: -len(trace.counts)):
            _place(row, trace, round((trace.start - zero) * fs) - first, lead)
    units = [stretches[0].unit for stretches in leads.values()]
    return options.record(signal, list(leads), units, fs, person)


def _check(lead: str, stretches: list[Trace]) -> None:
    for trace in stretches:
        if not (canonical_unit(trace.unit) and 0 < abs(trace.scale) < math.inf):
            raise RecordError(
                f"lead {lead} has no scale in mV, uV or V, so its values are raw ADC counts. "
                "Export the ECG again."
            )
        if not (math.isfinite(trace.origin) and abs(trace.start) < 1e12):
            raise RecordError(f"lead {lead} has an impossible baseline or time. Export it again.")
    if len({canonical_unit(trace.unit) for trace in stretches}) > 1:
        raise unsupported(f"lead {lead}, whose unit changes along the way,")


def _compare_lengths(traces: Sequence[Trace], fs: float, options: ReadOptions) -> None:
    lengths: dict[tuple[float, int], int] = {}
    for trace in traces:
        if trace.stated is None:
            continue
        # A recording that stops ends in all leads at once. Else samples may be missing anywhere.
        if lengths.setdefault((trace.start, trace.stated), len(trace.counts)) != len(trace.counts):
            raise damaged("export", "only some leads have the stated number of samples")
        options.compare_length(trace.stated, len(trace.counts), fs)


def _place(row: np.ndarray, trace: Trace, begin: int, lead: str) -> None:
    counts = trace.counts[max(-begin, 0) : max(len(row) - begin, 0)]
    values = counts * np.float64(trace.scale) + trace.origin
    if trace.missing is not None:
        values[counts == trace.missing] = np.nan
    place = row[max(begin, 0) :][: len(values)]
    # A rhythm strip may repeat a lead's short stretch, give or take the rounding or a filter.
    apart = np.abs(place - values) * MILLIVOLTS_IN[canonical_unit(trace.unit) or "mV"]
    if np.count_nonzero(apart > 0.1) > 0.01 * len(apart):
        raise RecordError(
            f"two channels are named as lead {lead} and differ at the same time. Export one "
            "recording a file."
        )
    np.copyto(place, values, where=np.isnan(place), casting="same_kind")
