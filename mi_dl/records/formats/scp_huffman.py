"""The Huffman codes of SCP-ECG: the standard's own table, or those that a file brings."""

import struct
from typing import NamedTuple

import numpy as np

from mi_dl.records.formats.traces import damaged, unsupported

_DEFAULT_MARK = 19_999
_MAX_CODES = 1 << 16


class Code(NamedTuple):
    """A prefix stands for `value`, for the `extra` bits after it, or for a change of table."""

    value: int
    extra: int = 0
    switches: bool = False


class CodeTable(NamedTuple):
    """`codes` are keyed by their prefixes, written in 0 and 1, which have these `lengths`."""

    codes: dict[str, Code]
    lengths: list[int]


def _table(codes: dict[str, Code]) -> CodeTable:
    return CodeTable(codes, sorted(set(map(len, codes))))


def _default_table() -> CodeTable:
    codes = {"0": Code(0), "1111111110": Code(0, 8), "1111111111": Code(0, 16)}
    for size in range(1, 9):
        codes["1" * size + "00"] = Code(size)
        codes["1" * size + "01"] = Code(-size)
    return _table(codes)


def read_tables(section: bytes) -> list[CodeTable]:
    (count,) = struct.unpack_from("<H", section)
    if count == _DEFAULT_MARK:
        return [_default_table()]
    tables = []
    position = 2
    for _ in range(count):
        (size,) = struct.unpack_from("<H", section, position)
        position += 2
        if position // 9 + size > _MAX_CODES:
            raise damaged("SCP-ECG", "its Huffman tables are too large")
        codes = {}
        for _ in range(size):
            length, whole, mode, value, prefix = struct.unpack_from("<BBBhI", section, position)
            position += 9
            if not 0 < length <= 32 or not length <= whole <= length + 16:
                raise unsupported("SCP-ECG with Huffman codes of no prefix or of over 16 bits")
            if mode == 0 and not 1 <= value <= count:
                raise damaged("SCP-ECG", "a Huffman code switches to a table that is not there")
            # The first bit of a prefix is stored as the lowest.
            codes[f"{prefix:032b}"[::-1][:length]] = Code(value, whole - length, mode == 0)
        tables.append(_table(codes))
    return tables


def decode_huffman(content: bytes, tables: list[CodeTable], count: int) -> tuple[np.ndarray, int]:
    """The first `count` values of one lead, or all that there are, and the bytes they take."""
    bits = f"{int.from_bytes(content, 'big'):0{8 * len(content)}b}" if content else ""
    codes, lengths = tables[0]
    values: list[int] = []
    position = 0
    while len(values) < count:
        for length in lengths:
            if code := codes.get(bits[position : position + length]):
                break
        else:
            if position + max(lengths, default=0) <= len(bits):
                raise damaged("SCP-ECG", "a lead holds an unknown Huffman code")
            break
        if position + length + code.extra > len(bits):
            break
        position += length + code.extra
        if code.switches:
            codes, lengths = tables[code.value - 1]
        elif code.extra:
            word = bits[position - code.extra : position]
            values.append(int(word, 2) - (int(word[0]) << code.extra))
        else:
            values.append(code.value)
    return np.array(values, np.int64), -(-position // 8)
