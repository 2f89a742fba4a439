"""HL7 annotated ECG, the XML that drug trials submit."""

import datetime
import math
import re
from pathlib import Path
from xml.etree.ElementTree import Element

from mi_dl.errors import RecordError
from mi_dl.records.demographics import Person, age_on, parse_age, parse_day, parse_sex
from mi_dl.records.formats.traces import Trace, Waveforms, assemble_fuller, damaged, unsupported
from mi_dl.records.formats.xml_document import attribute_of, listed_counts, number, read_xml
from mi_dl.records.read_options import ReadOptions
from mi_dl.records.record import Record
from mi_dl.records.units import MILLIVOLTS_IN, canonical_unit

_NAME = "HL7 aECG"
_SECONDS_IN = {"": 1.0, "s": 1.0, "ms": 1e-3, "us": 1e-6}
_TIMESTAMP = re.compile(r"(\d{8}(?:\d\d){0,3})(\.\d+)?(?:([-+])(\d\d)(\d\d))?")


def read_aecg(path: Path, options: ReadOptions) -> Record:
    root = read_xml(path)
    every = root.findall("component/series")
    strips = [series for series in every if not _is_beat(series)]
    # Of several median beats, such as one for each reader, the first counts.
    beats = list(filter(_is_beat, every)) or list(filter(_is_beat, root.iter("derivedSeries")))[:1]
    return assemble_fuller(_joined(strips), lambda: _joined(beats), options, _person(root))


def _is_beat(series: Element) -> bool:
    return attribute_of(series, "code", "code") == "REPRESENTATIVE_BEAT"


def _joined(every: list[Element]) -> Waveforms | None:
    traces, intervals = [], []
    for series in every:
        sets = series.findall("component/sequenceSet")
        clocks = [_time_sequence(sequence_set) for sequence_set in sets]
        for sequence_set, clock in zip(sets, clocks, strict=True):
            start = _start(clock, series)
            intervals.append(_seconds(clock, "value/increment"))
            sequences = sequence_set.iterfind("component/sequence")
            traces += [_trace(sequence, start) for sequence in sequences if sequence is not clock]
    if not traces:
        return None
    if min(intervals) <= 0:
        raise damaged(_NAME, "time does not advance")
    if not math.isclose(min(intervals), max(intervals), rel_tol=1e-6):
        raise RecordError("the ECG leads differ in sampling rate. Export them at one rate.")
    return Waveforms(traces, round(1 / intervals[0], 6))


def _time_sequence(sequence_set: Element) -> Element:
    for sequence in sequence_set.iterfind("component/sequence"):
        if attribute_of(sequence, "code", "code").startswith("TIME_"):
            if sequence.find("value/increment") is None:
                raise unsupported(f"{_NAME} that lists each sample's time")
            return sequence
    raise damaged(_NAME, "a set of leads has no times")


def _seconds(sequence: Element, path: str) -> float:
    unit = attribute_of(sequence, path, "unit")
    if unit not in _SECONDS_IN:
        raise unsupported(f"{_NAME} with times in other units than s, ms and us")
    return number(attribute_of(sequence, path, "value"), path) * _SECONDS_IN[unit]


def _moment(text: str) -> float | None:
    """Seconds since 2000. A time without a zone is only ever compared with its like."""
    if not (match := _TIMESTAMP.fullmatch(text)):
        return None
    try:
        moment = datetime.datetime.strptime(match[1].ljust(14, "0"), "%Y%m%d%H%M%S")
    except ValueError:
        return None
    zone = int(f"{match[3]}1") * (3600 * int(match[4]) + 60 * int(match[5])) if match[3] else 0
    return (moment - datetime.datetime(2000, 1, 1)).total_seconds() + float(match[2] or 0) - zone


def _start(clock: Element, series: Element) -> float:
    begun = _moment(attribute_of(series, "effectiveTime/low", "value")) or 0.0
    if attribute_of(clock, "code", "code") == "TIME_RELATIVE":
        return begun + _seconds(clock, "value/head")
    moment = _moment(attribute_of(clock, "value/head", "value"))
    # Removing identifiers often blanks the time, which one set of leads can do without.
    if moment is None and len(series.findall("component/sequenceSet")) > 1:
        raise damaged(_NAME, "a set of leads has no valid start time")
    return begun if moment is None else moment


def _trace(sequence: Element, start: float) -> Trace:
    digits = sequence.find("value/digits")
    if digits is None or digits.get("representation", "TXT") != "TXT":
        raise unsupported(f"{_NAME} whose samples are encoded or kept in another file")
    unit = attribute_of(sequence, "value/scale", "unit")
    origin = number(attribute_of(sequence, "value/origin", "value"), "origin", 0)
    origin_unit = attribute_of(sequence, "value/origin", "unit") or unit
    if origin and (voltage := canonical_unit(unit)):
        origin *= MILLIVOLTS_IN.get(canonical_unit(origin_unit) or "", math.nan)
        origin /= MILLIVOLTS_IN[voltage]
    scale = number(attribute_of(sequence, "value/scale", "value"), "scale")
    label = attribute_of(sequence, "code", "code")
    return Trace(label, listed_counts(digits.text), scale, unit, origin, start)


def _person(root: Element) -> Person:
    subject = ".//subjectDemographicPerson"
    times = (
        f"{parent}effectiveTime{part}"
        for parent in ("", "component/series/")
        for part in ("/center", "/low", "")
    )
    recorded = next(filter(None, (parse_day(attribute_of(root, t, "value")) for t in times)), None)
    age = age_on(recorded, parse_day(attribute_of(root, f"{subject}/birthTime", "value")))
    for observation in root.iter("relatedObservation"):
        # LOINC's reported age. It may date from the trial's start, so the birth date comes first.
        if not age and attribute_of(observation, "code", "code") == "21612-7":
            unit = attribute_of(observation, "value", "unit")
            unit = {"a": "y", "mo": "m", "wk": "w"}.get(unit, unit)
            age = parse_age(f"{attribute_of(observation, 'value', 'value')} {unit}")
    return Person(age, parse_sex(attribute_of(root, f"{subject}/administrativeGenderCode", "code")))
