"""From the leads that a machine exports, each with its own scale and start, to a Record."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mi_dl.errors import RecordError
from mi_dl.records import limits
from mi_dl.records.demographics import Person
from mi_dl.records.leads import canonical_lead
from mi_dl.records.read_options import ReadOptions
from mi_dl.records.record import Record
from mi_dl.records.units import MILLIVOLTS_IN, canonical_unit

# The numbers that SCP-ECG gave the leads, and that DICOM and IEEE 11073 took over.
_LEAD_CODES = dict(enumerate(("I", "II", "V1", "V2", "V3", "V4", "V5", "V6"), 1))
_LEAD_CODES |= {16: "X", 17: "Y", 18: "Z", 61: "III", 62: "aVR", 63: "aVL", 64: "aVF"}


class Trace(NamedTuple):
    """One stretch of one channel, whose value in `unit` is `counts` * `scale` + `origin`.

    `start` is in seconds from any moment that the file's traces share, and `missing` is the
    count that stands for no sample.
    """

    label: str
    counts: np.ndarray
    scale: float
    unit: str
    origin: float = 0.0
    start: float = 0.0
    missing: int | None = None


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


def assemble(traces: Sequence[Trace], fs: float, options: ReadOptions, person: Person) -> Record:
    """Place each trace at its time. A lead is NaN where none of its traces covers it."""
    by_label: dict[str, list[Trace]] = {}
    for trace in traces:
        by_label.setdefault(canonical_lead(trace.label) or trace.label, []).append(trace)
    if not 0 < len(by_label) <= limits.MAX_CHANNELS:
        raise RecordError(
            f"the file holds {len(by_label)} channels. Export the ECG with its waveforms."
        )
    channels = list(by_label.values())
    columns = options.columns(list(by_label), [channel[0].unit for channel in channels])
    fs = options.rate(fs)
    leads = {lead: channels[index] for lead, index in columns.items()}
    for lead, stretches in leads.items():
        _check(lead, stretches)
    used = [trace for stretches in leads.values() for trace in stretches]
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
