"""Which files make up a recording."""

import os
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from mi_dl.errors import RecordError
from mi_dl.records.formats.wfdb_header import Header, read_header

# A file with one of these is meant itself, also when a WFDB header has the same stem.
_OWN_SUFFIXES = (".hea", ".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".edf", ".npy", ".npz")
_SIGNAL_SUFFIXES = (".dat", ".mat", ".xyz")


def _has_signature(path: Path) -> bool:
    from mi_dl.records.formats.registry import recognise  # a WFDB record has no need of these
    from mi_dl.records.signatures import Head

    format = recognise(Head(path))
    return format is not None and not format.refusal


def _main_file(path: Path) -> Path:
    suffix = path.suffix.lower()
    exists = path.is_file()
    if exists and suffix in _OWN_SUFFIXES:
        return path
    if exists and suffix not in (*_SIGNAL_SUFFIXES, ".info") and _has_signature(path):
        return path
    stem = path.with_suffix("") if exists or suffix in _SIGNAL_SUFFIXES else path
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


@dataclass(frozen=True)
class Source:
    """The recording that `path` names, with or without extension, or as FILE#PART of a stack.

    It keeps its WFDB header, so that labels, the cache key and the reading share one parse.
    """

    path: str | os.PathLike[str]

    @cached_property
    def _address(self) -> tuple[Path, str | None]:
        try:
            return _main_file(Path(self.path)), None  # a '#' may be part of a file's name
        except RecordError:
            text = os.fspath(self.path)
            splits = ((text[:at], text[at + 1 :]) for at, mark in enumerate(text) if mark == "#")
            file, part = next((split for split in splits if Path(split[0]).is_file()), ("", ""))
            if not part:
                raise
            is_position = part.isdecimal() and len(part) < 19
            return Path(file), str(int(part)) if is_position else part.replace("\\", "/")

    @property
    def main(self) -> Path:
        """The file to open first."""
        return self._address[0]

    @property
    def part(self) -> str | None:
        """What follows the '#', for one ECG among the many of a file."""
        return self._address[1]

    @cached_property
    def header(self) -> Header | None:
        return read_header(self.main) if self.main.suffix.lower() == ".hea" else None

    def files(self) -> list[Path]:
        """Every existing file whose bytes the recording depends on.

        A recording that cannot be read gives the files that are known; reading it says why.
        """
        files = []
        with suppress(RecordError, OSError, ValueError):
            files.append(self.main)
            if self.main.suffix.lower() == ".info":
                files += filter(Path.is_file, [self.main.with_suffix(".mat")])
            elif header := self.header:
                files += filter(Path.is_file, _named_files(header))
                for name, _ in header.segments:
                    if (segment := header.segment_header(name)).is_file():
                        files.append(segment)
                        with suppress(RecordError):
                            files += filter(Path.is_file, _named_files(read_header(segment)))
        return list(dict.fromkeys(files))
