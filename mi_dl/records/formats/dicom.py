"""DICOM waveforms."""

import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pydicom
from pydicom.dataset import Dataset
from pydicom.filereader import read_file_meta_info

from mi_dl.errors import RecordError
from mi_dl.records import limits
from mi_dl.records.demographics import Person, age_on, parse_age, parse_day, parse_sex
from mi_dl.records.formats.traces import (
    Trace,
    Waveforms,
    assemble_fuller,
    coded_lead,
    damaged,
    unsupported,
)
from mi_dl.records.lead_spelling import canonical_lead, nearest_lead
from mi_dl.records.leads import can_provide, lead_list
from mi_dl.records.read_options import ReadOptions
from mi_dl.records.record import Record

_SAMPLE_TYPES = {"SB": "i1", "UB": "u1", "SS": "i2", "US": "u2", "SL": "i4", "UL": "u4"}
_LEAD_CODE = re.compile(r"(?:5\.6\.3-9-|2:)(\d{1,5})")  # in the schemes of SCP-ECG and of MDC
_BEAT_LABEL = re.compile(r"median|averag|represent|template", re.IGNORECASE)
_LONGEST_BEAT = 2.0


class _Group(NamedTuple):
    """Channels that were sampled together. Among strips or beats, the highest `rank` counts."""

    is_beat: bool
    rank: tuple[bool, bool]
    fs: float
    traces: list[Trace]


def read_dicom(path: Path, options: ReadOptions) -> Record:
    limits.check_file_size(path, limits.MAX_BINARY_BYTES, "DICOM")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they quote values, names among them
            dataset = _open(path)
            order = ">" if dataset.original_encoding[1] is False else "<"
            groups = [_group(item, order) for item in dataset.get("WaveformSequence") or ()]
            person = _person(dataset)
    except (RecordError, MemoryError, PermissionError):
        raise
    except Exception:  # pydicom parses elements on first use, and raises all kinds
        raise damaged("DICOM", "an element is missing or cannot be parsed") from None
    if not groups:
        raise RecordError(
            "this DICOM file has no waveform: it is a picture or a report, or is truncated. "
            "Export the ECG as a 12-lead or general ECG waveform."
        )
    strips = [group for group in groups if not group.is_beat]
    strip, beats = _best(strips), _best([group for group in groups if group.is_beat])
    record = assemble_fuller(strip, lambda: beats, options, person)
    in_strips = (canonical_lead(trace.label) for group in strips for trace in group.traces)
    lost = [lead for lead in in_strips if lead and not can_provide(record.leads, [lead])]
    if lost and options.leads is None:
        warning = (
            f"Channel left out: {lead_list(list(dict.fromkeys(lost)))} in a waveform of another "
            "rate or kind. Export all leads together."
        )
        return replace(record, warnings=(*record.warnings, warning))
    return record


def _best(groups: list[_Group]) -> Waveforms | None:
    if not groups:
        return None
    best = max(groups, key=lambda group: (group.rank, len(group.traces)))
    alike = [group for group in groups if (group.rank, group.fs) == (best.rank, best.fs)]
    return Waveforms([trace for group in alike for trace in group.traces], best.fs)


def _open(path: Path) -> Dataset:
    with path.open("rb") as stream:
        head = stream.read(132)
    if head[128:] == b"DICM":
        # pydicom would unpack it whole, to whatever size.
        if read_file_meta_info(path).get("TransferSyntaxUID") == "1.2.840.10008.1.2.1.99":
            raise unsupported("DICOM in the deflated transfer syntax")
    elif not head.startswith(b"\x08\0"):
        raise damaged("DICOM", "it does not start like one")
    return pydicom.dcmread(path, force=True)


def _number(item: Dataset, keyword: str, default: float) -> float:
    value = item.get(keyword)
    return default if value is None or value == "" else float(value)


def _group(item: Dataset, order: str) -> _Group:
    count, stated = int(item.NumberOfWaveformChannels), int(item.NumberOfWaveformSamples)
    fs = float(item.SamplingFrequency)
    kind = _SAMPLE_TYPES.get(item.WaveformSampleInterpretation)
    if kind is None or 8 * int(kind[1]) != item.WaveformBitsAllocated:
        raise unsupported("DICOM with mu-law, A-law or 64-bit samples")
    if order == ">" and kind[1] != "2":
        raise unsupported("big-endian DICOM with samples of other than 16 bits")
    channels = item.ChannelDefinitionSequence
    if len(channels) != count:
        raise damaged("DICOM", "the waveform does not have the stated channels")
    frame = count * int(kind[1])
    # A byte may pad the samples to an even size.
    is_as_stated = 0 <= len(item.WaveformData) - stated * frame <= 1
    length = stated if is_as_stated else len(item.WaveformData) // frame
    rows = np.frombuffer(item.WaveformData, order + kind, count * length).reshape(length, count).T
    padding = item.get("WaveformPaddingValue")
    missing = int(np.frombuffer(padding, order + kind, 1)[0]) if padding else None
    start = _number(item, "MultiplexGroupTimeOffset", 0) / 1000

    traces = []
    for index, (channel, counts) in enumerate(zip(channels, rows, strict=True)):
        scale = _number(channel, "ChannelSensitivity", 0)
        scale *= _number(channel, "ChannelSensitivityCorrectionFactor", 1)
        origin = _number(channel, "ChannelBaseline", 0)
        units = channel.get("ChannelSensitivityUnitsSequence")
        unit = str(units[0].get("CodeValue", "")) if units else ""
        skew = _number(channel, "ChannelTimeSkew", _number(channel, "ChannelSampleSkew", 0) / fs)
        delay = skew + _number(channel, "ChannelOffset", 0)
        # Some writers pad with 0 V, which true samples pass through all the time.
        gap = (
            missing if missing is not None and abs(missing * scale + origin) > abs(scale) else None
        )
        traces.append(
            Trace(_label(channel, index), counts, scale, unit, origin, start + delay, gap, stated)
        )

    is_original = item.get("WaveformOriginality") == "ORIGINAL"
    is_beat = bool(_BEAT_LABEL.search(str(item.get("MultiplexGroupLabel", ""))))
    is_beat |= not is_original and max(length, stated) <= _LONGEST_BEAT * fs
    has_leads = any(canonical_lead(trace.label) for trace in traces)
    return _Group(is_beat, (has_leads, is_original), fs, traces)


def _label(channel: Dataset, index: int) -> str:
    source = (channel.get("ChannelSourceSequence") or [Dataset()])[0]
    code = _LEAD_CODE.fullmatch(str(source.get("CodeValue", "")))
    if code and int(code[1]):  # 0 is 'unspecified'
        return coded_lead(int(code[1]), index)
    names = [str(source.get("CodeMeaning")), str(channel.get("ChannelLabel"))]
    leads = (canonical_lead(name.removesuffix(" (Einthoven)")) for name in names)
    return next(filter(None, leads), None) or next(
        filter(nearest_lead, names), coded_lead(0, index)
    )


def _person(dataset: Dataset) -> Person:
    days = (
        parse_day(str(dataset.get(key)))
        for key in ("AcquisitionDateTime", "ContentDate", "StudyDate")
    )
    born = parse_day(str(dataset.get("PatientBirthDate")))
    age = parse_age(dataset.get("PatientAge")) or age_on(next(filter(None, days), None), born)
    return Person(age, parse_sex(dataset.get("PatientSex")))
