"""SCP-ECG (EN 1064), versions 1 and 2."""

import binascii
import struct
from pathlib import Path

import numpy as np

from mi_dl.errors import RecordError
from mi_dl.records import limits
from mi_dl.records.demographics import Day, Person, age_on, parse_age
from mi_dl.records.formats.scp_huffman import decode_huffman, read_tables
from mi_dl.records.formats.traces import Trace, assemble, coded_lead, damaged, unsupported
from mi_dl.records.read_options import ReadOptions
from mi_dl.records.record import Record

_NAME = "SCP-ECG"
_FILE_HEADER, _SECTION_HEADER = 6, 16
_PATIENT, _HUFFMAN, _LEADS, _RHYTHM = 1, 2, 3, 6
_AGE_TAG, _BIRTH_TAG, _SEX_TAG, _DATE_TAG, _END_TAG = 4, 5, 8, 25, 255
_AGE_UNITS = {1: "years", 2: "months", 3: "weeks", 4: "days", 5: "hours"}


def read_scp(path: Path, options: ReadOptions) -> Record:
    limits.check_file_size(path, limits.MAX_BINARY_BYTES, _NAME)
    try:
        sections = _sections(path.read_bytes())
        if _LEADS not in sections or _RHYTHM not in sections:
            raise RecordError("this SCP-ECG file has no rhythm strip. Export it with its strip.")
        traces, fs = _rhythm(sections)
    except struct.error:
        raise damaged(_NAME, "a section ends too early") from None
    return assemble(traces, fs, options, _person(sections.get(_PATIENT, b"")))


def _sections(content: bytes) -> dict[int, bytes]:
    """What the needed sections hold after their headers."""
    checksum, size, _, _, pointers_size, _, version = struct.unpack_from("<HIHHIBB", content)
    if size > len(content):
        raise damaged(_NAME, "it is shorter than it states")
    content = content[:size]
    if binascii.crc_hqx(content[2:], 0xFFFF) != checksum:
        raise damaged(_NAME, "it fails its checksum")
    if version >= 30:
        raise unsupported(f"{_NAME} version {version / 10:.1f}")
    pointers = content[_FILE_HEADER + _SECTION_HEADER : _FILE_HEADER + min(pointers_size, 1 << 16)]
    sections = {}
    for number, size, index in struct.iter_unpack("<HII", pointers[: len(pointers) // 10 * 10]):
        if number in (_PATIENT, _HUFFMAN, _LEADS, _RHYTHM) and size and number not in sections:
            section = content[index - 1 : index - 1 + size]  # it counts bytes from 1
            if len(section) != size or struct.unpack_from("<2xH", section)[0] != number:
                raise damaged(_NAME, f"section {number} is not where it should be")
            sections[number] = section[_SECTION_HEADER:]
    return sections


def _rhythm(sections: dict[int, bytes]) -> tuple[list[Trace], float]:
    count, flags = struct.unpack_from("BB", sections[_LEADS])
    leads = [struct.unpack_from("<IIB", sections[_LEADS], 2 + 9 * n) for n in range(count)]
    rhythm = sections[_RHYTHM]
    nanovolts, microseconds, order, bimodal, *sizes = struct.unpack_from(f"<HHBB{count}H", rhythm)
    if bimodal:
        raise unsupported(f"{_NAME} with bimodal compression")
    if flags & 1:
        raise unsupported(f"{_NAME} with reference-beat subtraction")
    if order > 2 or not microseconds:
        raise damaged(_NAME, "the rhythm strip has an impossible rate or coding")
    # Samples count from 1. Some writers start at 0 and still mean the first.
    spans = [(max(first, 1) - 1, last) for first, last, _ in leads]
    if sum(abs(stop - first) for first, stop in spans) > limits.MAX_PACKED_SAMPLES:
        raise RecordError(
            f"it states more than the limit for {_NAME}, {limits.MAX_PACKED_SAMPLES:,} samples. "
            "Export a shorter part."
        )
    tables = read_tables(sections[_HUFFMAN]) if sections.get(_HUFFMAN) else None

    fs = 1e6 / microseconds
    traces = []
    position = 6 + 2 * count
    for index, ((first, stop), size) in enumerate(zip(spans, sizes, strict=True)):
        content = rhythm[position : position + size]
        position += size
        if len(content) < size or stop < first:
            raise damaged(_NAME, "a lead is cut short")
        if tables:
            values = decode_huffman(content, tables, stop - first)
        elif size // 2 - (stop - first) in (0, 1):
            values = np.frombuffer(content, "<i2", stop - first)
        else:
            raise damaged(_NAME, "a lead does not have the stated number of samples")
        label = coded_lead(leads[index][2], index)
        traces.append(
            Trace(label, _integrate(values, order), nanovolts / 1000, "uV", 0, first / fs)
        )
    return traces, fs


def _integrate(values: np.ndarray, order: int) -> np.ndarray:
    """Undo differences of `order`, before which that many samples stand as they are."""
    values = values.astype(np.int64)
    if order == 2 and len(values) > 1:
        values[1] -= 2 * values[0]
    for _ in range(order):
        values = np.cumsum(values)
    return values.astype(np.int16)  # the differences wrap round at 16 bits


def _person(section: bytes) -> Person:
    fields: dict[int, bytes] = {}
    position = 0
    while position + 3 <= min(len(section), 1 << 16) and section[position] != _END_TAG:
        tag, size = struct.unpack_from("<BH", section, position)
        fields[tag] = section[position + 3 : position + 3 + size]
        position += 3 + size

    def field(tag: int) -> Day:
        """A number of two bytes and two of one, as dates are."""
        return struct.unpack("<HBB", fields.get(tag, b"")[:4].ljust(4, b"\0"))

    count, unit, _ = field(_AGE_TAG)
    age = parse_age(f"{count} {_AGE_UNITS.get(unit, '?')}")
    sex = {b"\1": "male", b"\2": "female"}.get(fields.get(_SEX_TAG, b"")[:1])
    return Person(age or age_on(field(_DATE_TAG), field(_BIRTH_TAG)), sex)
