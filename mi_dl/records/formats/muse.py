"""GE MUSE XML."""

import re
import zlib
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from mi_dl.errors import RecordError
from mi_dl.records import limits
from mi_dl.records.demographics import Day, Person, age_on, parse_age, parse_day, parse_sex
from mi_dl.records.formats.traces import Trace, Waveforms, assemble_fuller, unsupported
from mi_dl.records.formats.xml_document import base64_bytes, number_in, read_xml, text_of
from mi_dl.records.lead_spelling import canonical_lead
from mi_dl.records.leads import lead_list
from mi_dl.records.read_options import ReadOptions
from mi_dl.records.record import Record

_NAME = "MUSE XML"
_NO_SAMPLE = -32768


def read_muse(path: Path, options: ReadOptions) -> Record:
    root = read_xml(path)
    by_type: dict[str, list[Element]] = {}
    for waveform in root.iterfind("Waveform"):
        by_type.setdefault(text_of(waveform, "WaveformType").lower(), []).append(waveform)
    # Old versions write one waveform, the strip, without a type.
    strips = by_type.get("rhythm") or by_type.get("") or []
    beats = by_type.get("median", [])
    flags = (lead for waveform in strips or beats for lead in waveform.iterfind("LeadData"))
    flagged = (text_of(lead, "LeadID") for lead in flags if text_of(lead, "LeadOff") == "TRUE")
    if off := list(filter(None, map(canonical_lead, flagged))):
        options.warnings.append(f"The machine reports that {lead_list(off)} detached.")
    return assemble_fuller(_joined(strips), lambda: _joined(beats), options, _person(root))


def _joined(waveforms: list[Element]) -> Waveforms | None:
    if not waveforms:
        return None
    if any(text_of(w, "SampleType") not in ("", "CONTINUOUS_SAMPLES") for w in waveforms):
        raise unsupported(f"{_NAME} with a SampleType other than CONTINUOUS_SAMPLES")
    if len({(_rate(w), text_of(w, "WaveformStartTime")) for w in waveforms}) > 1:
        raise unsupported(f"{_NAME} with strips of different rates or start times")
    fs = _rate(waveforms[0])
    leads = [lead for waveform in waveforms for lead in waveform.iterfind("LeadData")]
    return Waveforms([_trace(lead, fs) for lead in leads], fs)


def _rate(waveform: Element) -> float:
    exponent = min(number_in(waveform, "SampleExponent", 0), 9)
    limits.check_rate(fs := number_in(waveform, "SampleBase") * 10**exponent)
    return fs


def _trace(lead: Element, fs: float) -> Trace:
    if number_in(lead, "LeadSampleSize", 2) != 2:
        raise unsupported(f"{_NAME} with samples of other than 2 bytes")
    content = base64_bytes(lead.findtext("WaveFormData"))
    if number_in(lead, "LeadDataCRC32", 0) % (1 << 32) not in (0, zlib.crc32(content)):
        raise RecordError(
            "a lead fails its checksum, so the file is damaged. Export it again. After an edit "
            "on purpose, set LeadDataCRC32 to 0."
        )
    counts = np.frombuffer(content, "<i2", len(content) // 2)
    scale = number_in(lead, "LeadAmplitudeUnitsPerBit")
    if scale < 0:
        raise unsupported(f"{_NAME} with a negative LeadAmplitudeUnitsPerBit")
    return Trace(
        text_of(lead, "LeadID"),
        counts,
        scale,
        text_of(lead, "LeadAmplitudeUnits"),
        origin=-scale * number_in(lead, "FirstSampleBaseline", 0),
        start=_start(lead, len(counts), fs),
        missing=_NO_SAMPLE,
        stated=int(number_in(lead, "LeadSampleCountTotal", len(counts))),
    )


def _start(lead: Element, length: int, fs: float) -> float:
    seconds = number_in(lead, "LeadTimeOffset", 0) / 1000
    samples = number_in(lead, "LeadOffsetFirstSample", 0)
    if not samples or abs(samples - seconds * fs) < 1:
        return seconds
    # An offset within the lead's own length may as well count samples that are to be skipped.
    if seconds or samples < length:
        raise unsupported(f"{_NAME} whose LeadOffsetFirstSample may or may not be a start time")
    return samples / fs


def _day(text: str) -> Day | None:
    if match := re.fullmatch(r"(\d\d)[-/](\d\d)[-/](\d{4})", text):
        month, day, year = map(int, match.groups())
        return (year, month, day) if month <= 12 else (year, day, month)
    return parse_day(text)


def _person(root: Element) -> Person:
    def stated(field: str) -> str:
        return text_of(root, f"PatientDemographics/{field}")

    recorded = _day(text_of(root, "TestDemographics/AcquisitionDate"))
    age = parse_age(f"{stated('PatientAge')} {stated('AgeUnits')}")
    return Person(age or age_on(recorded, _day(stated("DateofBirth"))), parse_sex(stated("Gender")))
