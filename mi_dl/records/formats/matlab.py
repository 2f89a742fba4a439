"""The variables in a MATLAB file of level 4 or 5.

scipy.io.loadmat loads a variable whole, at whatever size the file claims. Here a matrix is a view
of the mapped file, so that limits and time windows apply before anything is allocated.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np

from mi_dl.errors import RecordError
from mi_dl.records.formats.variables import Key, Variables
from mi_dl.records.limits import MAX_NESTING, MAX_SAMPLES, MAX_VARIABLES, too_many_variables

_LEVEL_4_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
_LEVEL_5_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_LEVEL_5_TYPES |= {12: "i8", 13: "u8", 16: "u1", 17: "u2", 18: "u4"}
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_CELL_CLASS, _STRUCT_CLASS, _CHAR_CLASS = 1, 2, 4
_CLASSES = (_CELL_CLASS, _STRUCT_CLASS, _CHAR_CLASS, *range(6, 16))  # the rest are numbers
_COMPLEX_FLAG = 0x800
_HEADER_BYTES = 128
_ELEMENTS_A_VARIABLE = 5
_MAX_TEXT = 1 << 20


def read_matlab(path: Path) -> Variables:
    """Real matrices and 1-D arrays of strings, also inside structs and cells. Nothing else."""
    variables = Variables(from_matlab=True, is_mapped=True)
    try:
        content = np.memmap(path, np.uint8, "r").data
        if bytes(content[:10]) == b"MATLAB 7.3":  # only when a WFDB header names it
            raise RecordError(f"{path.name} is in MATLAB's 7.3 format. Save it with -v7.")
        # The format tells its levels apart by a zero among the first four bytes.
        if 0 in content[:4]:
            for count, (name, matrix) in enumerate(_level_4(content)):
                if count >= MAX_VARIABLES:
                    raise too_many_variables()
                variables.arrays[(name,)] = matrix
        else:
            _Level5(content, variables).read()
    except (ValueError, LookupError, OverflowError, struct.error, zlib.error):
        raise RecordError(
            f"{path.name} is truncated, damaged or no MATLAB file. Copy or export it again."
        ) from None
    return variables


def _matrix(content: memoryview, dtype: str, shape: list[int]) -> np.ndarray:
    if min(shape) < 0:
        raise ValueError("negative size")
    return np.frombuffer(content, dtype, math.prod(shape)).reshape(shape, order="F")


def char_rows(codes: np.ndarray) -> np.ndarray:
    """One string for each row of a matrix of character codes."""
    if codes.ndim != 2 or max(codes.size, len(codes)) > _MAX_TEXT:
        return np.array([], str)
    return np.array(["".join(chr(int(code)) for code in row).strip() for row in codes], str)


def _level_4(content: memoryview) -> Iterator[tuple[str, np.ndarray]]:
    order = "<" if struct.unpack_from("<I", content)[0] < 1000 else ">"
    while len(content) >= 20:
        kind, rows, columns, imaginary, name_length = struct.unpack_from(order + "5I", content)
        if kind >= 2000 or imaginary:
            raise ValueError("not a real matrix")
        name = bytes(content[20 : 20 + min(name_length, 64)]).rstrip(b"\0").decode("latin-1")
        content = content[20 + name_length :]
        matrix = _matrix(content, order + _LEVEL_4_TYPES[kind // 10 % 10], [rows, columns])
        yield name, char_rows(matrix) if kind % 10 == 1 else matrix
        content = content[matrix.nbytes :]


class _Level5:
    def __init__(self, content: memoryview, variables: Variables) -> None:
        self._content = content
        self._variables = variables
        self._order = {b"IM": "<", b"MI": ">"}[bytes(content[_HEADER_BYTES - 2 : _HEADER_BYTES])]
        self._elements_left = _ELEMENTS_A_VARIABLE * MAX_VARIABLES

    def read(self) -> None:
        budget = 8 * MAX_SAMPLES + _MAX_TEXT
        for kind, element in self._elements(self._content[_HEADER_BYTES:]):
            if kind == _COMPRESSED:
                tag = zlib.decompressobj().decompress(element[:1024], 8)
                kind, size = struct.unpack(self._order + "2I", tag)
                if (budget := budget - size) < 0:
                    raise RecordError(
                        f"it unpacks to more than {MAX_SAMPLES:,} samples. Save it with -v7.3, "
                        "then select a time window with --start and --duration."
                    )
                self._variables.is_mapped = False
                inflater = zlib.decompressobj()
                element = memoryview(inflater.decompress(element, size + 16))[8:]
                if not inflater.eof:
                    raise ValueError("incomplete stream")
            if kind == _MATRIX:
                self._add(element, ())

    def _elements(self, content: memoryview) -> Iterator[tuple[int, memoryview]]:
        while len(content) >= 8:
            self._elements_left -= 1
            if self._elements_left < 0:
                raise too_many_variables()
            kind, size = struct.unpack_from(self._order + "2I", content)
            if not kind:  # padding
                return
            if kind >> 16:  # up to four bytes share the tag's eight
                yield kind & 0xFFFF, content[4 : 4 + (kind >> 16)]
                content = content[8:]
            else:
                yield kind, content[8 : 8 + size]
                content = content[8 + size + (0 if kind == _COMPRESSED else -size % 8) :]

    def _add(self, content: memoryview, key: Key) -> None:
        """Only a variable at the top, whose `key` is empty, has a name of its own."""
        elements = self._elements(content)
        parts = [part for _, part in islice(elements, 3)]
        flags = struct.unpack_from(self._order + "I", parts[0])[0] if parts else 0
        category = flags & 0xFF
        if flags & _COMPLEX_FLAG or category not in _CLASSES or len(key) > MAX_NESTING:
            return
        shape = np.frombuffer(parts[1][:128], self._order + "i4").tolist()
        key = key or (_name(parts[2]),)
        if category == _CELL_CLASS:
            cells = []
            for index, (_, cell) in enumerate(elements):
                cells.append((*key, str(index)))
                self._add(cell, cells[-1])
            _check_count(len(cells), math.prod(shape))
            self._variables.lengths[key] = len(cells)
            self._variables.join_texts(key, cells)
        elif category == _STRUCT_CLASS:
            self._add_fields(elements, key, math.prod(shape))
        else:
            ((kind, values),) = islice(elements, 1)
            if category != _CHAR_CLASS:
                dtype = self._order + _LEVEL_5_TYPES[kind]
                self._variables.arrays[key] = _matrix(values, dtype, shape)
            elif len(values) <= _MAX_TEXT:
                with suppress(ValueError):  # writers disagree on the size of text beyond ASCII
                    self._variables.arrays[key] = self._text(kind, values, shape)

    def _add_fields(self, elements: Iterator[tuple[int, memoryview]], key: Key, count: int) -> None:
        (_, width), (_, names) = islice(elements, 2)
        (step,) = struct.unpack_from(self._order + "I", width)
        starts = range(0, min(len(names), step * MAX_VARIABLES), step or 1)
        fields = [_name(names[start : start + step]) for start in starts]
        found = 0
        for _, value in elements:
            if fields:
                element, field = divmod(found, len(fields))
                self._add(value, (*key, *[str(element)] * (count > 1), fields[field]))
                found += 1
        _check_count(found, count * len(fields))
        if fields and count > 1:
            self._variables.lengths[key] = count

    def _text(self, kind: int, values: memoryview, shape: list[int]) -> np.ndarray:
        if kind == _UTF8:
            codes = [ord(letter) for letter in str(values, "utf-8")]
            return char_rows(_matrix(np.array(codes, "u4").data, "u4", shape))
        return char_rows(_matrix(values, self._order + _LEVEL_5_TYPES[kind], shape))


def _name(content: memoryview) -> str:
    return bytes(content[:64]).partition(b"\0")[0].decode("latin-1")


def _check_count(found: int, stated: int) -> None:
    if found != stated:
        raise ValueError("a struct or cell array is cut short")
