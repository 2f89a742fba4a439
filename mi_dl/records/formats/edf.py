"""EDF and EDF+."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mi_dl.errors import RecordError
from mi_dl.records.demographics import Person, age_on, parse_day, parse_sex
from mi_dl.records.read_options import ReadOptions
from mi_dl.records.record import Record

if TYPE_CHECKING:
    from edfio import Edf, EdfSignal

_PATIENT, _RECORDING = slice(8, 88), slice(88, 168)
_RECORD_COUNT = slice(236, 244)
_NO_COUNT = -1  # what the standard asks for while the recording goes on


def read_edf(path: Path, options: ReadOptions) -> Record:
    import edfio

    with path.open("rb") as stream:
        head = stream.read(256)
    try:
        if head[:8].strip(b" \0") != b"0":
            raise ValueError("it does not start like one")
        with warnings.catch_warnings():
            # edfio warns of a length that is not the stated one, and so does `_read`.
            warnings.simplefilter("ignore")
            edf = edfio.read_edf(path, lazy_load_data=True, header_encoding="latin-1")
        return _read(edf, int(head[_RECORD_COUNT]), options, _person(head))
    except (RecordError, MemoryError):
        raise
    except Exception:  # edfio parses fields on first use, raises all kinds and quotes the header
        raise RecordError("truncated, damaged or not a valid EDF file. Export it again.") from None


def _text(field: str) -> str:
    """The standard pads with spaces, but writers in C end with NUL and leave whatever follows."""
    return field.partition("\0")[0].strip()


def _person(head: bytes) -> Person:
    """EDF+ writes 'code sex birthdate name' and 'Startdate date ...'; plain EDF has free text."""
    patient, recording = (_text(head[f].decode("latin-1")).split() for f in (_PATIENT, _RECORDING))
    if len(patient) < 3 or not (patient[2] == "X" or parse_day(patient[2])):
        return Person()
    recorded = parse_day(recording[1]) if recording[1:] and recording[0] == "Startdate" else None
    return Person(age_on(recorded, parse_day(patient[2])), parse_sex(patient[1]))


def _read(edf: "Edf", stated_records: int, options: ReadOptions, person: Person) -> Record:
    channels = edf.signals
    units = [_text(channel.physical_dimension) for channel in channels]
    columns = options.columns([_text(channel.label) for channel in channels], units)
    leads = [channels[index] for index in columns.values()]
    if len({lead.samples_per_data_record for lead in leads}) > 1:
        rates = ", ".join(f"{n} {channels[i].sampling_frequency:g} Hz" for n, i in columns.items())
        raise RecordError(f"the ECG leads differ in rate ({rates}). Export them at one rate.")
    fs = options.rate(leads[0].sampling_frequency)
    length = edf.num_data_records * leads[0].samples_per_data_record
    if stated_records != _NO_COUNT:
        options.compare_length(stated_records * leads[0].samples_per_data_record, length, fs)
    first, stop = options.window(len(leads), length, fs)
    if edf.reserved.startswith("EDF+D") and not edf.is_continuous:
        raise RecordError(
            "this EDF+D recording is interrupted. Export one continuous part of it as EDF+C."
        )
    signal = np.empty((len(leads), stop - first), np.float32)
    for row, lead in zip(signal, leads, strict=True):
        _check_calibration(lead)
        row[:] = lead.get_data_slice(first / fs, stop / fs)
    return options.record(signal, list(columns), [units[i] for i in columns.values()], fs, person)


def _check_calibration(lead: "EdfSignal") -> None:
    if lead.digital_min >= lead.digital_max or not abs(lead.physical_max - lead.physical_min) > 0:
        raise RecordError(
            f"{_text(lead.label)!r} has an empty physical or digital range, so its values cannot "
            "be turned into a voltage. Export it again."
        )
