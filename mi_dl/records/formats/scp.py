"""SCP-ECG (EN 1064), versions 1 and 2."""

import binascii
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import accumulate
from pathlib import Path

import numpy as np

from mi_dl.errors import RecordError
from mi_dl.records import limits
from mi_dl.records.demographics import Day, Person, age_on, parse_age
from mi_dl.records.formats.scp_huffman import CodeTable, decode_huffman, read_tables
from mi_dl.records.formats.traces import (
    Trace,
    Waveforms,
    assemble_fuller,
    coded_lead,
    damaged,
    unsupported,
)
from mi_dl.records.read_options import ReadOptions
from mi_dl.records.record import Record

_NAME = "SCP-ECG"
_FILE_HEADER, _SECTION_HEADER = 6, 16
_PATIENT, _HUFFMAN, _LEADS, _BEAT_LENGTH, _BEATS, _RHYTHM = _SECTIONS = range(1, 7)
# A lead's size in bytes has 16 bits. For a longer lead, writers let it wrap round or stop short.
_WRAP = 1 << 16
# The bits that fill a lead's last two bytes may read as so many more samples.
_FILLING = 15
_MOST_BYTES_A_SAMPLE = 4
_AGE_TAG, _BIRTH_TAG, _SEX_TAG, _DATE_TAG, _END_TAG = 4, 5, 8, 25, 255
_AGE_UNITS = {1: "years", 2: "months", 3: "weeks", 4: "days", 5: "hours"}


def read_scp(path: Path, options: ReadOptions) -> Record:
    limits.check_file_size(path, limits.MAX_BINARY_BYTES, _NAME)
    with _whole_sections():
        sections = _sections(path.read_bytes())
        strip = _strip(sections, options)
    person = _person(sections.get(_PATIENT, b""))
    return assemble_fuller(strip, lambda: _beats(sections, options), options, person)


@contextmanager
def _whole_sections() -> Iterator[None]:
    try:
        yield
    except struct.error:
        raise damaged(_NAME, "a section ends too early") from None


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
        if number in _SECTIONS and size and number not in sections:
            section = content[index - 1 : index - 1 + size]  # it counts bytes from 1
            if len(section) == size and section[2:4] == struct.pack("<H", number):
                sections[number] = section[_SECTION_HEADER:]
            elif number not in (_BEAT_LENGTH, _BEATS):  # a strip can do without these
                raise damaged(_NAME, f"section {number} is not where it should be")
    return sections


def _leads(sections: dict[int, bytes]) -> list[tuple[int, int, int]]:
    """Each lead's first and last sample in the strip, and its code."""
    (count,) = struct.unpack_from("B", sections[_LEADS])
    return [struct.unpack_from("<IIB", sections[_LEADS], 2 + 9 * n) for n in range(count)]


def _strip(sections: dict[int, bytes], options: ReadOptions) -> Waveforms | None:
    if _LEADS not in sections or _RHYTHM not in sections:
        return None
    if struct.unpack_from("5xB", sections[_RHYTHM])[0]:
        raise unsupported(f"{_NAME} with bimodal compression")
    if struct.unpack_from("xB", sections[_LEADS])[0] & 1:
        raise unsupported(f"{_NAME} with reference-beat subtraction")
    # Samples count from 1. Some writers start at 0 and still mean the first.
    spans = [(max(first, 1) - 1, last) for first, last, _ in _leads(sections)]
    return _waveforms(sections, _RHYTHM, spans, options)


def _beats(sections: dict[int, bytes], options: ReadOptions) -> Waveforms | None:
    if not sections.keys() >= {_LEADS, _BEAT_LENGTH, _BEATS}:
        return None
    with _whole_sections():
        (milliseconds,) = struct.unpack_from("<H", sections[_BEAT_LENGTH])
        (microseconds,) = struct.unpack_from("<2xH", sections[_BEATS])
        length = 1000 * milliseconds // max(microseconds, 1)
        return _waveforms(sections, _BEATS, [(0, length)] * len(_leads(sections)), options)


def _waveforms(
    sections: dict[int, bytes], number: int, spans: list[tuple[int, int]], options: ReadOptions
) -> Waveforms:
    """The strip and the beats are stored alike. `spans` are the samples that each lead covers."""
    head = struct.Struct(f"<HHBx{len(spans)}H")
    nanovolts, microseconds, order, *sizes = head.unpack_from(sections[number])
    body = sections[number][head.size :]
    lengths = [stop - first for first, stop in spans]
    if order > 2 or not microseconds or min(lengths, default=0) < 0:
        raise damaged(_NAME, "the samples have an impossible rate, length or coding")
    if sum(lengths) > limits.MAX_PACKED_SAMPLES:
        raise RecordError(
            f"it states more than the limit for {_NAME}, {limits.MAX_PACKED_SAMPLES:,} samples. "
            "Export a shorter part."
        )
    tables = read_tables(sections[_HUFFMAN]) if sections.get(_HUFFMAN) else None
    fs = 1e6 / microseconds
    spare = len(body) - sum(sizes)
    if spare < 0:
        raise damaged(_NAME, "a lead is cut short")
    may_overflow = spare >= _WRAP or (spare > 1 and max(sizes, default=0) >= _WRAP - 2)
    rows = _overflowing_rows(body, sizes, lengths, tables) if may_overflow else None
    if rows:
        options.warnings.append(
            "Not the stated length: the leads are longer than the size field of SCP-ECG can "
            f"state. All {max(map(len, rows)) / fs:.9g} s are used."
        )
    rows = rows or _rows(body, sizes, lengths, tables)
    traces = [
        Trace(
            coded_lead(code, index),
            _integrate(row, order),
            nanovolts / 1000,
            "uV",
            start=first / fs,
            stated=stop - first,
        )
        for index, ((_, _, code), (first, stop), row) in enumerate(
            zip(_leads(sections), spans, rows, strict=True)
        )
        if len(row)  # a lead may have a median beat and no strip
    ]
    return Waveforms(traces, fs)


def _rows(
    body: bytes, sizes: list[int], lengths: list[int], tables: list[CodeTable] | None
) -> list[np.ndarray]:
    """The whole samples of each lead, by the `sizes` in bytes."""
    contents = [body[end - size : end] for size, end in zip(sizes, accumulate(sizes), strict=True)]
    pairs = list(zip(contents, lengths, strict=True))
    if not tables:
        rows = [np.frombuffer(content, "<i2", len(content) // 2) for content in contents]
        return [row[:n] if len(row) == n + 1 else row for row, n in zip(rows, lengths, strict=True)]
    decoded = [decode_huffman(content, tables, length) for content, length in pairs]
    rows = [row for row, _ in decoded]
    if [len(row) for row in rows] != lengths:
        return _without_filling(rows) or rows
    rests = (content[used:] for content, (_, used) in zip(contents, decoded, strict=True))
    if all(len(rest.strip(b"\0\xff")) > 2 for rest in rests):
        longest = limits.MAX_PACKED_SAMPLES // max(len(sizes), 1)
        with suppress(RecordError):  # then the rest is no samples
            longer = [decode_huffman(content, tables, longest)[0] for content in contents]
            return _without_filling(longer) or rows
    return rows


def _without_filling(rows: list[np.ndarray]) -> list[np.ndarray] | None:
    """Decoded leads cut to the shortest, if they differ by no more than their filling."""
    lengths = [len(row) for row in rows if len(row)]
    if not lengths or max(lengths) - min(lengths) > _FILLING:
        return None
    return [row[: min(lengths)] for row in rows]


def _overflowing_rows(
    body: bytes, sizes: list[int], lengths: list[int], tables: list[CodeTable] | None
) -> list[np.ndarray] | None:
    """Each lead by its stated length. None if no size has overflowed after all."""
    rows = []
    position = 0
    for size, length in zip(sizes, lengths, strict=True):
        content = body[position : position + _MOST_BYTES_A_SAMPLE * length + _WRAP]
        if tables:
            row, used = decode_huffman(content, tables, length)
        else:
            row, used = np.frombuffer(content, "<i2", min(length, len(content) // 2)), 2 * length
        rows.append(row)
        filling = (size - used) % _WRAP
        position += size if used <= size else used + (filling if filling <= 2 else 0)
    if position == sum(sizes):
        return None
    if not 0 <= len(body) - position <= 1 or list(map(len, rows)) != lengths:
        raise damaged(_NAME, "neither the sizes nor the lengths of its leads fit their samples")
    return rows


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
