"""Which recordings a folder holds."""

import os
import re
from contextlib import suppress
from pathlib import Path

from mi_dl.errors import RecordError
from mi_dl.records.source import BINARY_SUFFIXES, TABLE_SUFFIXES, Source

_RECORDING_SUFFIXES = (".hea", ".dat", ".mat", *TABLE_SUFFIXES, *BINARY_SUFFIXES)
_SEGMENTED_NAME = re.compile(rb"^[^\s#/]+/\d+\s", re.MULTILINE)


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
            claimed.update(Source(header).files()[1:])
    tables = [path for path in paths if path.suffix.lower() in TABLE_SUFFIXES]
    whole = [path for path in paths if path.suffix.lower() in BINARY_SUFFIXES]
    candidates = headers + loose + whole + list(filter(may_hold_samples, tables))
    return [path for path in candidates if path not in claimed]


def _joins_segments(header: Path) -> bool:
    """A look at the record's name, which is far cheaper than parsing every header."""
    with suppress(OSError), header.open("rb") as stream:
        return bool(_SEGMENTED_NAME.search(stream.read(4096)))
    return False
