"""Which files make up a recording, and which recordings a folder holds."""

import os
from contextlib import suppress
from pathlib import Path

from mi_dl.errors import RecordError
from mi_dl.records.wfdb_header import Header, read_header

_SELF_CONTAINED = (".edf", ".bdf", ".npy", ".npz", ".xlsx", ".xlsm", ".csv", ".tsv", ".txt")


def main_file(path: Path) -> Path:
    """The file to open first for the recording that `path` names, with or without extension."""
    suffix = path.suffix.lower()
    exists = path.is_file()
    if exists and (suffix == ".hea" or suffix in _SELF_CONTAINED):
        return path
    stem = path.with_suffix("") if exists or suffix in (".dat", ".mat", ".xyz") else path
    for extension in (".hea", ".HEA", ".info", ".mat"):
        if (candidate := Path(f"{stem}{extension}")).is_file():
            return candidate
    if exists:
        return path
    if path.is_dir():
        raise RecordError("this is a folder. Name a recording in it.")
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
    """Each recording under `folder` once, sorted."""
    return sorted(Path(folder).rglob("*.hea"))
