"""Which files make up a recording, and which recordings a folder holds."""

import os
import re
from contextlib import suppress
from pathlib import Path

from mi_dl.errors import RecordError
from mi_dl.records.formats.wfdb_header import Header, read_header

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls")
_BINARY_SUFFIXES = (".edf", ".npy", ".npz")
_SELF_CONTAINED = _TABLE_SUFFIXES + _BINARY_SUFFIXES
_RECORDING_SUFFIXES = (".hea", ".dat", ".mat", *_SELF_CONTAINED)
_SEGMENTED_NAME = re.compile(rb"^[^\s#/]+/\d+\s", re.MULTILINE)


def main_file(path: Path) -> Path:
    """The file to open first for the recording that `path` names, with or without extension."""
    suffix = path.suffix.lower()
    exists = path.is_file()
    if exists and (suffix == ".hea" or suffix in _SELF_CONTAINED):
        return path
    stem = path.with_suffix("") if exists or suffix in (".dat", ".mat", ".xyz") else path
    extensions = [".hea", ".HEA"]
    if suffix in (".mat", ".info") or not exists:
        extensions += [".info", ".mat"]
    for extension in extensions:
        if (candidate := Path(f"{stem}{extension}")).is_file():
            return candidate
    if exists:
        return path
    if path.is_dir():
        raise RecordError(
            "this is a folder, and no recording was taken from it. Name a "
            "recording, and check that you may list the folder and those in it."
        )
    if path.exists():
        raise RecordError("not a regular file. Save the recording to a file first.")
    raise RecordError("no such file or WFDB record. Check the path.")


def _named_files(header: Header) -> list[Path]:
    names = dict.fromkeys(channel.file for channel in header.channels)
    return [header.signal_file(name) for name in names]


def source_files(path: str | os.PathLike[str]) -> list[Path]:
    """Every existing file whose bytes the recording depends on.

    A recording that cannot be read gives the files that are known; `read_record` says why.
    """
    files = []
    with suppress(RecordError, OSError, ValueError):
        files.append(main := main_file(Path(path)))
        if main.suffix.lower() == ".info":
            files += filter(Path.is_file, [main.with_suffix(".mat")])
        elif main.suffix.lower() == ".hea":
            header = read_header(main)
            files += filter(Path.is_file, _named_files(header))
            for name, _ in header.segments:
                if (segment := header.segment_header(name)).is_file():
                    files.append(segment)
                    with suppress(RecordError):
                        files += filter(Path.is_file, _named_files(read_header(segment)))
    return list(dict.fromkeys(files))


def find_records(folder: str | os.PathLike[str]) -> list[Path]:
    """Each recording under `folder` once, sorted. Damaged ones are listed too."""

    def refuse(error: OSError) -> None:
        raise RecordError(
            f"{error.filename}: cannot list the folder ({error.strerror}). Check the path and "
            "that you may read it."
        )

    found: list[Path] = []
    visited = set()
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        visited.add(os.path.realpath(parent))
        unvisited = {os.path.realpath(Path(parent, name)): name for name in sorted(folders)[::-1]}
        folders[:] = [n for real, n in unvisited.items() if real not in visited and _visible(n)]
        visited.update(unvisited)
        known = (name for name in names if name.lower().endswith(_RECORDING_SUFFIXES))
        paths = (Path(parent, name) for name in known if _visible(name))
        found += _recordings([path for path in paths if path.is_file()])
    return sorted(found)


def _visible(name: str) -> bool:
    return not name.startswith((".", "~$", "__MACOSX"))


def _recordings(paths: list[Path]) -> list[Path]:
    """Pick the recordings among the files of one folder."""
    from mi_dl.records.formats.sample_table import may_hold_samples  # see the note in reader.py

    headers = [path for path in paths if path.suffix.lower() == ".hea"]
    stems = {path.stem for path in headers}
    loose = [p for p in paths if p.suffix.lower() in (".dat", ".mat") and p.stem not in stems]
    claimed = set()
    for header in headers:
        if loose or _joins_segments(header):
            claimed.update(source_files(header)[1:])
    tables = [path for path in paths if path.suffix.lower() in _TABLE_SUFFIXES]
    whole = [path for path in paths if path.suffix.lower() in _BINARY_SUFFIXES]
    candidates = headers + loose + whole + list(filter(may_hold_samples, tables))
    return [path for path in candidates if path not in claimed]


def _joins_segments(header: Path) -> bool:
    """A look at the record's name, which is far cheaper than parsing every header."""
    with suppress(OSError), header.open("rb") as stream:
        return bool(_SEGMENTED_NAME.search(stream.read(4096)))
    return False
