"""Which recordings a folder holds."""

import os
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from mi_dl.errors import RecordError
from mi_dl.records.reader import count_ecgs
from mi_dl.records.source import Source

_SEGMENTED_NAME = re.compile(rb"^[^\s#]+/\d+\s", re.MULTILINE)


@dataclass
class Listing:
    """`names` can be passed to `read_record`; `passed_over` are the folders' other files."""

    names: list[str] = field(default_factory=list)
    passed_over: list[Path] = field(default_factory=list)

    def account(self) -> str:
        kinds = Counter(path.suffix.lower() or "without extension" for path in self.passed_over)
        shown = [f"{count} {kind}" for kind, count in kinds.most_common(5)]
        count = len(self.passed_over)
        files = (
            "1 file that is no recording" if count == 1 else f"{count} files that are no recordings"
        )
        return f"Passed over {files}: {', '.join(shown)}{', ...' if len(kinds) > 5 else '.'}"


def list_recordings(given: Iterable[str], without: Collection[Path] = ()) -> Listing:
    """A folder gives its recordings and a stack its ECGs.

    A folder that has none stands for itself, and is refused in turn.
    The resolved paths `without` are taken from no folder.
    """
    listing = Listing()
    for name in given:
        found: list[Path] = []
        with suppress(RecordError, OSError):
            if Path(name).is_dir():
                found, others = (
                    [path for path in paths if not any(_is_same(path, own) for own in without)]
                    for paths in _sort_out(name)
                )
                listing.passed_over += others
        for file in list(map(str, found)) or [name]:
            listing.names += _each_ecg(file)
    return listing


def _is_same(path: Path, other: Path) -> bool:
    return path.name == other.name and path.resolve() == other


def _each_ecg(name: str) -> list[str]:
    count = count_ecgs(Source(name))
    return [name] if count == 1 else [f"{name}#{position}" for position in range(count)]


def find_records(folder: str | os.PathLike[str]) -> list[Path]:
    """Each recording under `folder` once, sorted. Damaged ones are listed too."""
    return _sort_out(folder)[0]


def _sort_out(folder: str | os.PathLike[str]) -> tuple[list[Path], list[Path]]:
    """The recordings under `folder`, and the files that are no part of any."""
    found: list[Path] = []
    others: list[Path] = []
    for paths in _files_by_folder(folder):
        for path in _unclaimed(paths):
            is_recording = path.suffix.lower() == ".hea" or _looks_like_recording(path)
            (found if is_recording else others).append(path)
    return sorted(found), others


def _files_by_folder(folder: str | os.PathLike[str]) -> Iterator[list[Path]]:
    def refuse(error: OSError) -> None:
        raise RecordError(
            f"{error.filename}: cannot list the folder ({error.strerror}). Check the path and "
            "that you may read it."
        )

    visited = set()
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        visited.add(os.path.realpath(parent))
        unvisited = {os.path.realpath(Path(parent, name)): name for name in sorted(folders)[::-1]}
        folders[:] = [n for real, n in unvisited.items() if real not in visited and _visible(n)]
        visited.update(unvisited)
        paths = (Path(parent, name) for name in sorted(names) if _visible(name))
        yield [path for path in paths if path.is_file()]


def _visible(name: str) -> bool:
    return not name.startswith((".", "~$", "__MACOSX"))


def _looks_like_recording(path: Path) -> bool:
    from mi_dl.records.formats.registry import looks_like_recording  # see the note in reader.py

    return looks_like_recording(path)


def _unclaimed(paths: list[Path]) -> list[Path]:
    """The files of one folder that are not part of what a header describes."""
    headers = [path for path in paths if path.suffix.lower() == ".hea"]
    stems = {header.stem for header in headers}
    matrices = {path.stem for path in paths if path.suffix.lower() == ".mat"}
    described = {".dat": stems, ".mat": stems, ".hea": stems, ".info": matrices}
    loose = [path for path in paths if path.stem not in described.get(path.suffix.lower(), ())]
    claimed = set()
    for header in headers:
        if loose or _joins_segments(header):
            claimed.update(Source(header).files()[1:])
    return [path for path in headers + loose if path not in claimed]


def _joins_segments(header: Path) -> bool:
    """A look at the record's name, which is far cheaper than parsing every header."""
    with suppress(OSError), header.open("rb") as stream:
        return bool(_SEGMENTED_NAME.search(stream.read(4096)))
    return False
