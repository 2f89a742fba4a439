"""The matrices and texts in a MATLAB file of level 4 or 5.

scipy.io.loadmat loads a variable whole, at whatever size the file claims. Here a matrix is a view
of the mapped file, so that limits and time windows apply before anything is allocated.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mi_dl.errors import RecordError
from mi_dl.records.limits import MAX_CHANNELS, MAX_SAMPLES

_LEVEL_4_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
_LEVEL_5_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_LEVEL_5_TYPES |= {12: "i8", 13: "u8", 16: "u1", 17: "u2", 18: "u4"}
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_CELL_CLASS, _CHAR_CLASS, _NUMERIC_CLASSES = 1, 4, range(6, 16)
_COMPLEX_FLAG = 0x800
_HEADER_BYTES = 128
_MAX_VARIABLES = 1000
_MAX_TEXT = 1 << 16


def read_variables(path: Path) -> dict[str, np.ndarray]:
    """Map names to real matrices and to 1-D arrays of strings. Other variables are left out."""
    try:
        content = np.memmap(path, np.uint8, "r").data
        if bytes(content[:10]) == b"MATLAB 7.3":
            raise RecordError(f"{path.name} is in MATLAB's 7.3 format. Save it with -v7.")
        # The format tells its levels apart by a zero among the first four bytes.
        found = _level_4(content) if 0 in content[:4] else _level_5(content)
        return dict(pair for pair, _ in zip(found, range(_MAX_VARIABLES), strict=False))
    except (ValueError, LookupError, OverflowError, struct.error, zlib.error) as error:
        raise RecordError(
            f"{path.name} is truncated, damaged or no MATLAB file. Copy or export it again."
        ) from error


def _matrix(content: memoryview, dtype: str, shape: list[int]) -> np.ndarray:
    if min(shape) < 0:
        raise ValueError("negative size")
    return np.frombuffer(content, dtype, math.prod(shape)).reshape(shape, order="F")


def _strings(codes: np.ndarray) -> np.ndarray:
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
        yield name, _strings(matrix) if kind % 10 == 1 else matrix
        content = content[matrix.nbytes :]


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    for _ in range(_MAX_VARIABLES):
        if len(content) < 8:
            return
        kind, size = struct.unpack_from(order + "2I", content)
        if kind >> 16:  # up to four bytes share the tag's eight
            yield kind & 0xFFFF, content[4 : 4 + (kind >> 16)]
            content = content[8:]
        else:
            yield kind, content[8 : 8 + size]
            content = content[8 + size + (0 if kind == _COMPRESSED else -size % 8) :]


def _level_5(content: memoryview) -> Iterator[tuple[str, np.ndarray]]:
    order = {b"IM": "<", b"MI": ">"}[bytes(content[_HEADER_BYTES - 2 : _HEADER_BYTES])]
    budget = 8 * MAX_SAMPLES + _MAX_TEXT
    for kind, element in _elements(content[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            tag = zlib.decompressobj().decompress(element[:1024], 8)
            kind, size = struct.unpack(order + "2I", tag)
            if (budget := budget - size) < 0:
                raise RecordError(
                    f"it unpacks to more than {MAX_SAMPLES:,} samples. Save it uncompressed "
                    "(-v6), then select a time window with --start and --duration."
                )
            inflater = zlib.decompressobj()
            element = memoryview(inflater.decompress(element, size + 16))[8:]
            if not inflater.eof:
                raise ValueError("incomplete stream")
        if kind == _MATRIX:
            name, value = _variable(element, order, nested=False)
            if value is not None:
                yield name, value


def _variable(content: memoryview, order: str, nested: bool) -> tuple[str, np.ndarray | None]:
    parts = list(_elements(content, order))
    flags = struct.unpack_from(order + "I", parts[0][1])[0] if parts else 0
    category = flags & 0xFF
    if flags & _COMPLEX_FLAG or category not in (_CELL_CLASS, _CHAR_CLASS, *_NUMERIC_CLASSES):
        return "", None
    shape = np.frombuffer(parts[1][1][:128], order + "i4").tolist()
    name = bytes(parts[2][1][:64]).decode("latin-1")
    if category == _CELL_CLASS:
        if nested or len(parts) > 3 + MAX_CHANNELS:
            return name, None
        cells = [_variable(cell, order, nested=True)[1] for _, cell in parts[3:]]
        texts = ["".join(cell) for cell in cells if cell is not None and cell.dtype.kind == "U"]
        return name, np.array(texts, str) if len(texts) == len(cells) else None
    kind, values = parts[3]
    if kind == _UTF8:
        if len(values) > _MAX_TEXT:
            return name, None
        values, kind = np.array([ord(c) for c in str(values, "utf-8")], order + "u4").data, 6
    matrix = _matrix(values, order + _LEVEL_5_TYPES[kind], shape)
    return name, _strings(matrix) if category == _CHAR_CLASS else matrix
