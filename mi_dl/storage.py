"""Atomic writes and versioned documents: a reader sees the old content or the new, never half."""

import csv
import errno
import glob
import io
import json
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from mi_dl.errors import StorageError

_LONGEST_STEM = 100
_FORMULA_STARTS = ("=", "+", "-", "@", "'")
_REMEDIES = {
    errno.ENOSPC: "Free some space",
    errno.EDQUOT: "Free some space within your quota",
    errno.EFBIG: "Raise the limit on a file's size (ulimit -f)",
    errno.EROFS: "Mount the file system for writing",
    errno.ENAMETOOLONG: "Shorten the path",
    errno.ENOENT: "Check that the folder is still there",
    errno.ENOMEM: "Free some memory",
    errno.EIO: "Check the disk",
    errno.ESTALE: "Check the connection to the file server",
    errno.EISDIR: "Move the folder of that name away",
    **dict.fromkeys((errno.EACCES, errno.EPERM), "Make the folder writable"),
    **dict.fromkeys((errno.EEXIST, errno.ENOTDIR), "Move the file that is in the folder's way"),
    **dict.fromkeys((errno.EMFILE, errno.ENFILE), "Raise the limit on open files (ulimit -n)"),
}


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the operating system's refusal to write under `path` into a StorageError."""
    try:
        yield
    except OSError as error:
        remedy = _REMEDIES.get(error.errno or 0, "Check the path and the disk")
        raise StorageError(
            f"{path}: cannot write ({error.strerror or error}). {remedy} or choose another "
            "place, then run the command again. Earlier results are intact."
        ) from error


def _sibling(path: Path, purpose: str) -> Path:
    return path.with_name(f".{path.name[:_LONGEST_STEM]}.{os.urandom(4).hex()}.{purpose}")


@contextmanager
def atomic_file(path: Path) -> Iterator[IO[bytes]]:
    """Yield a binary stream whose content replaces `path` once the block has succeeded."""
    partial = _sibling(path, "partial")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            partial.replace(path)
        finally:
            with suppress(OSError):
                partial.unlink()


@contextmanager
def atomic_folder(path: Path, keep_if: Callable[[Path], bool] | None = None) -> Iterator[Path]:
    """Yield an empty folder that replaces `path` once the block has succeeded.

    What is at `path` by then stays, if `keep_if` says so of it.
    """
    path = path.resolve()
    partial, previous = _sibling(path, "partial"), _sibling(path, "previous")
    with writing(path):
        partial.mkdir(parents=True)
        try:
            yield partial
            if path.exists():
                if keep_if and keep_if(path):
                    return
                path.rename(previous)
            partial.rename(path)
            shutil.rmtree(previous, ignore_errors=True)
        finally:
            shutil.rmtree(partial, ignore_errors=True)


def remove_partials(folder: Path, name: str | None = None) -> None:
    """Delete what killed writers of `name`, or of anything, left in `folder`.

    The caller must be the only writer.
    """
    stem = glob.escape(name[:_LONGEST_STEM]) if name else "*"
    for leftover in folder.glob(f".{stem}.{'[0-9a-f]' * 8}.partial"):
        if leftover.is_dir():
            shutil.rmtree(leftover, ignore_errors=True)
        else:
            leftover.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    with atomic_file(path) as stream:
        stream.write(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode("utf-8", "backslashreplace"))


def write_document(path: Path, version: int, content: Mapping[str, Any]) -> None:
    """Write a JSON object that carries its format version."""
    document = {"format_version": version, **content}
    write_text(path, json.dumps(document, indent=1, allow_nan=False) + "\n")


def check_version(path: Path, found: object, supported: int) -> None:
    if type(found) is not int or found < 1:
        raise StorageError(f"{path}: no valid format_version, so mi_dl did not write this file.")
    if found > supported:
        raise StorageError(
            f"{path}: format version {found} is newer than this mi_dl reads ({supported}). "
            "Upgrade mi_dl."
        )


def read_document(path: Path, version: int, remedy: str) -> dict[str, Any]:
    """Read what `write_document` wrote; `remedy` is the advice for a damaged file."""
    try:
        document = json.loads(path.read_bytes())
    except OSError as error:
        raise StorageError(f"{path}: cannot read ({error.strerror}). {remedy}") from error
    except (ValueError, RecursionError) as error:
        raise StorageError(f"{path}: damaged, not valid JSON. {remedy}") from error
    if not isinstance(document, dict):
        raise StorageError(f"{path}: damaged, not a JSON object. {remedy}")
    check_version(path, document.pop("format_version", None), version)
    return document


def _as_text_cell(cell: object) -> object:
    # A leading apostrophe stops a spreadsheet from running a name as a formula.
    if isinstance(cell, str) and (
        cell.startswith(("\t", "\r")) or cell.lstrip().startswith(_FORMULA_STARTS)
    ):
        return "'" + cell
    return cell


def from_text_cell(cell: str) -> str:
    """Undo the apostrophe that `csv_text` puts before formula-like text."""
    return cell.removeprefix("'")


def csv_rows(rows: Iterable[Sequence[object]]) -> str:
    """Render rows whose strings stay text in a spreadsheet. Pass numbers as numbers."""
    buffer = io.StringIO()
    csv.writer(buffer).writerows([_as_text_cell(cell) for cell in row] for row in rows)
    return buffer.getvalue()


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return csv_rows([header, *rows])
