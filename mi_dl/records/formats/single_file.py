"""Recordings that are one file, or one part of a file, in any format of the registry."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mi_dl.errors import RecordError
from mi_dl.records.formats.registry import Format, identify
from mi_dl.records.pieces import Cursor
from mi_dl.records.read_options import ReadOptions
from mi_dl.records.record import Record

if TYPE_CHECKING:
    from mi_dl.records.formats.stacks import Stack

# In the process of an isolated format, the recordings that are being read in pieces.
_under_way: dict[str, Iterator[Record]] = {}


def read_file(path: Path, part: str | None, options: ReadOptions) -> Record:
    """`part` is what follows the '#'."""
    return identify(path).run(_read, path, part, options.as_json())


def read_file_pieces(
    path: Path, part: str | None, options: ReadOptions, seconds: float
) -> Iterator[Record]:
    """As `read_file`, in pieces of whole windows of that many `seconds`."""
    format, arguments = identify(path), (part, options.as_json(), seconds)
    if not format.isolated:
        yield from _pieces(path, *arguments)
        return
    key = os.urandom(8).hex()
    format.run(_begin_pieces, path, key, *arguments)
    while piece := format.run(_next_piece, path, key):
        yield piece


def count_in_file(path: Path, part: str | None) -> int:
    return identify(path).run(_count, path, part)


def _read(path: Path, part: str | None, given: dict[str, Any]) -> Record:
    format = _variant(path)
    if format.holds_arrays:
        return _stack(format, path, part).read(part, ReadOptions(**given))
    return _reader(format, part)(path, ReadOptions(**given))


def _reader(format: Format, part: str | None) -> Callable[[Path, ReadOptions], Record]:
    reader = format.load()
    if part is not None:
        raise RecordError("this format holds one ECG. Leave out the '#' and what follows it.")
    return reader


def _pieces(
    path: Path, part: str | None, given: dict[str, Any], seconds: float
) -> Iterator[Record]:
    format = _variant(path)
    cursor = Cursor(seconds, at_once=not (format.seeks or format.holds_arrays or format.is_table))
    options = ReadOptions(**given, cursor=cursor)
    if format.holds_arrays:
        stack = _stack(format, path, part)

        def read() -> Record:
            # The pages of a map stay in memory until it is closed.
            return (_stack(format, path, part) if stack.is_mapped else stack).read(part, options)

        return cursor.pieces(options.name, read)
    reader = _reader(format, part)
    if format.is_table:
        from mi_dl.records.formats.sample_table import read_table_pieces

        return read_table_pieces(path, options)
    return cursor.pieces(options.name, lambda: reader(path, options))


def _begin_pieces(path: Path, key: str, *arguments: Any) -> None:
    _under_way[key] = _pieces(path, *arguments)


def _next_piece(path: Path, key: str) -> Record | None:
    if key not in _under_way:
        raise RecordError("the process that was reading it has ended. Run the command again.")
    pieces = _under_way.pop(key)
    if piece := next(pieces, None):
        _under_way[key] = pieces
    return piece


def _count(path: Path, part: str | None) -> int:
    format = _variant(path)
    return _stack(format, path, part).count(part) if format.holds_arrays else 1


def _variant(path: Path) -> Format:
    format = identify(path)
    return format.variant(path) or format


def _stack(format: Format, path: Path, part: str | None) -> "Stack":
    from mi_dl.records.formats.stacks import open_stack

    return open_stack(path, format.load(), keep=part is not None)
