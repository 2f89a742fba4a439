"""GE CardioSoft XML, which UK Biobank's resting ECGs come in."""

from pathlib import Path
from xml.etree.ElementTree import Element

from mi_dl.errors import RecordError
from mi_dl.records.demographics import Day, Person, age_on, parse_age, parse_day, parse_sex
from mi_dl.records.formats.traces import Trace, Waveforms, assemble_fuller, unsupported
from mi_dl.records.formats.xml_document import (
    attribute_of,
    listed_counts,
    number_in,
    read_xml,
    text_of,
)
from mi_dl.records.read_options import ReadOptions
from mi_dl.records.record import Record

_NAME = "CardioSoft XML"
_NO_SAMPLE = -32768


def read_cardiosoft(path: Path, options: ReadOptions) -> Record:
    root = read_xml(path)
    strip = root.find("StripData[WaveformData]")
    is_long = root.find("StripData/Strip") is not None or root.find("FullDisclosure") is not None
    if strip is None and is_long:
        raise RecordError(
            "CardioSoft exercise tests and full-disclosure data cannot be read. Export a resting "
            "ECG with its strip."
        )
    beats = root.find("RestingECGMeasurements/MedianSamples")
    return assemble_fuller(_waveforms(strip), lambda: _waveforms(beats), options, _person(root))


def _waveforms(block: Element | None) -> Waveforms | None:
    if block is None:
        return None
    if attribute_of(block, "SampleRate", "units").lower() not in ("", "hz"):
        raise unsupported(f"{_NAME} with a rate that is not in Hz")
    scale = number_in(block, "Resolution")
    unit = attribute_of(block, "Resolution", "units").lower().removesuffix("perlsb")
    traces = []
    for waveform in block.iterfind("WaveformData"):
        counts = listed_counts(waveform.text)
        stated = int(number_in(block, "ChannelSampleCountTotal", len(counts)))
        # Median beats are padded beyond the part that is valid.
        counts[: max(int(number_in(block, "FirstValid", 0)), 0)] = _NO_SAMPLE
        counts[max(int(number_in(block, "LastValid", len(counts))), 0) + 1 :] = _NO_SAMPLE
        label = waveform.get("lead", "")
        traces.append(Trace(label, counts, scale, unit, missing=_NO_SAMPLE, stated=stated))
    return Waveforms(traces, number_in(block, "SampleRate"))


def _day(root: Element, path: str) -> Day | None:
    parts = (text_of(root, f"{path}/{part}").zfill(2) for part in ("Year", "Month", "Day"))
    return parse_day("-".join(parts))


def _person(root: Element) -> Person:
    unit = attribute_of(root, "PatientInfo/Age", "units")
    age = parse_age(f"{text_of(root, 'PatientInfo/Age')} {unit}") or age_on(
        _day(root, "ObservationDateTime"), _day(root, "PatientInfo/BirthDateTime")
    )
    return Person(age, parse_sex(text_of(root, "PatientInfo/Gender")))
