"""Recordings that are one file, or one part of a file, in any format of the registry."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from mi_dl.errors import RecordError
from mi_dl.records.formats.registry import Format, identify
from mi_dl.records.read_options import ReadOptions
from mi_dl.records.record import Record

if TYPE_CHECKING:
    from mi_dl.records.formats.stacks import Stack


def read_file(path: Path, part: str | None, options: ReadOptions) -> Record:
    """`part` is what follows the '#'."""
    return identify(path).run(_read, path, part, options.as_json())


def count_in_file(path: Path, part: str | None) -> int:
    return identify(path).run(_count, path, part)


def _read(path: Path, part: str | None, given: dict[str, Any]) -> Record:
    format = _variant(path)
    if format.holds_arrays:
        return _stack(format, path, part).read(part, ReadOptions(**given))
    reader = format.load()
    if part is not None:
        raise RecordError("this format holds one ECG. Leave out the '#' and what follows it.")
    return reader(path, ReadOptions(**given))


def _count(path: Path, part: str | None) -> int:
    format = _variant(path)
    return _stack(format, path, part).count(part) if format.holds_arrays else 1


def _variant(path: Path) -> Format:
    format = identify(path)
    return format.variant(path) or format


def _stack(format: Format, path: Path, part: str | None) -> "Stack":
    from mi_dl.records.formats.stacks import open_stack

    return open_stack(path, format.load(), keep=part is not None)
