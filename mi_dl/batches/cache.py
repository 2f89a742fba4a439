"""Prepared samples on disk, memory-mapped, and keyed by all that they depend on.

The key covers the bytes of every record, the settings, and the source of the code that prepares
them. A cache appears under its key only when whole, and is checked against a CRC when opened.
"""

import hashlib
import json
import logging
import os
import shutil
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from mi_dl.batches.record_rows import Recipe, expected_bytes, extract_all
from mi_dl.datasets.cohort import Entry
from mi_dl.datasets.signal_sketch import SKETCH_SHAPE
from mi_dl.errors import DataError, StorageError, counted_causes
from mi_dl.locks import locked
from mi_dl.progress import progress_bar
from mi_dl.storage import atomic_folder, read_document, remove_partials, write_document, writing

FORMAT_VERSION = 1
_ROWS, _PEAKS, _NOTES, _CHECKS = "rows.f32", "peaks.i64", "records.json", "cache.json"
_SKETCHES = "sketches.f32"
_SMALL_FILES = (_PEAKS, _NOTES, _SKETCHES)

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class RecordNote:
    """What became of one record. `kinds` are those of the signal's `warnings`, which come first."""

    rows: int
    beats: int
    fs: float
    warnings: list[str]
    error: str | None
    kinds: list[str]


@dataclass(frozen=True, eq=False)
class Rows:
    """`values` (rows, ...), with the index of each row's entry and the position of its R peak.

    `notes` and `sketches` have an item for each entry. `file` is None if `values` are in memory.
    `fresh` is whether this process has just prepared them.
    """

    values: np.ndarray
    records: np.ndarray
    peaks: np.ndarray
    notes: list[RecordNote]
    sketches: np.ndarray
    file: Path | None
    fresh: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process maps the file itself, and is not sent all of `values`."""
        if self.file is None:
            return Rows, tuple(vars(self).values())
        return _mapped, (
            self.file,
            self.values.shape,
            self.records,
            self.peaks,
            self.notes,
            self.sketches,
        )


def _mapped(file: Path, shape: tuple[int, ...], *rest: Any) -> Rows:
    records, peaks, notes, sketches = rest
    # An empty file cannot be mapped.
    values = np.asarray(
        np.memmap(file, "<f4", "r", shape=shape) if all(shape) else np.empty(shape, "<f4")
    )
    return Rows(values, records, peaks, notes, sketches, file)


def cache_root(chosen: str | None) -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "mi_dl"
    return Path(chosen or os.environ.get("MI_DL_CACHE") or default).expanduser()


@cache
def _code_digest() -> str:
    package = Path(__file__).parent.parent
    sources = [
        path
        for part in ("dsp", "records", "quality", "features")
        for path in (package / part).rglob("*.py")
    ]
    sources += [package / "datasets" / name for name in ("injury.py", "signal_sketch.py")]
    sources.append(package / "batches" / "record_rows.py")
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(sources))).hexdigest()


def _crc(path: Path) -> int:
    crc = 0
    with path.open("rb") as stream:
        while chunk := stream.read(1 << 22):
            crc = zlib.crc32(chunk, crc)
    return crc


def _size_words(size: int) -> str:
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"


def _check_room(folder: Path, size: int) -> None:
    free = shutil.disk_usage(folder.parent).free
    if size > free:
        raise StorageError(
            f"{folder.parent}: the prepared records need about {_size_words(size)}, but the disk "
            f"has {_size_words(free)} free. Free some space, or prepare fewer beats of each record "
            "with --preprocess.max_beats."
        )
    about = f" of about {_size_words(size)}" if size else ""
    logger.info("Building a cache%s in %s. It can be deleted after training.", about, folder)


def _build(folder: Path, entries: Sequence[Entry], recipe: Recipe, device: str) -> None:
    _check_room(folder, expected_bytes(entries, recipe))
    notes, refusals, peaks, shape, crc = [], [], [], None, 0
    # Without locks another run may have finished first, and be reading its copy.
    with atomic_folder(folder, keep_if=_is_whole) as partial:
        with (
            (partial / _ROWS).open("wb") as stream,
            (partial / _SKETCHES).open("wb") as sketches,
            progress_bar(f"Preparing {recipe.representation.name}", len(entries)) as update,
        ):
            for one in extract_all(entries, recipe, device):
                notes.append([len(one.rows), one.beats, one.fs, one.warnings, one.error, one.kinds])
                sketches.write(one.sketch.astype("<f4").tobytes())
                if one.error:
                    refusals.append((one.cause, one.error))
                else:
                    content = np.ascontiguousarray(one.rows, dtype="<f4").data
                    stream.write(content)
                    crc, shape = zlib.crc32(content, crc), one.rows.shape[1:]
                    peaks.append(one.peaks)
                update(advance=1)
        if shape is None:
            raise DataError(
                f"None of the {len(entries)} records is usable:{counted_causes(refusals)}"
            )
        (partial / _PEAKS).write_bytes(np.concatenate(peaks).astype("<i8").tobytes())
        (partial / _NOTES).write_text(json.dumps({"shape": shape, "records": notes}))
        checks = {_ROWS: crc} | {name: _crc(partial / name) for name in _SMALL_FILES}
        write_document(partial / _CHECKS, FORMAT_VERSION, checks)


def _open(folder: Path) -> Rows:
    content = json.loads((folder / _NOTES).read_text())
    notes = [RecordNote(*note) for note in content["records"]]
    records = np.repeat(np.arange(len(notes)), [note.rows for note in notes])
    shape = len(records), *content["shape"]
    peaks = np.fromfile(folder / _PEAKS, "<i8")
    sketches = np.fromfile(folder / _SKETCHES, "<f4").reshape(-1, *SKETCH_SHAPE)
    return _mapped(folder.absolute() / _ROWS, shape, records, peaks, notes, sketches)


def _is_whole(folder: Path) -> bool:
    try:
        checks = read_document(folder / _CHECKS, FORMAT_VERSION, "")
        return all(_crc(folder / name) == checks.get(name) for name in (_ROWS, *_SMALL_FILES))
    except (StorageError, OSError):
        return False


def cached_rows(
    entries: Sequence[Entry], digests: Sequence[str], recipe: Recipe, root: Path, device: str
) -> Rows:
    """Open the samples of these entries, building them first unless a whole copy exists."""
    identity = [FORMAT_VERSION, _code_digest(), repr(recipe), list(digests)]
    key = hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:24]
    folder = root / f"{recipe.representation.name}-{key}"
    if _is_whole(folder):
        return _open(folder)
    try:
        with writing(root):
            root.mkdir(parents=True, exist_ok=True)
            # Other runs and ranks that want the same samples wait here, then find them built.
            risk = "Runs that start together will each build this cache."
            with locked(root / f".{folder.name}.lock", risk) as alone:
                if fresh := not _is_whole(folder):
                    if folder.exists():
                        logger.warning("%s: this cache is damaged and is being rebuilt.", folder)
                    if alone:
                        remove_partials(root, folder.name)
                    _build(folder, entries, recipe, device)
                return replace(_open(folder), fresh=fresh)
    except StorageError as error:
        raise StorageError(f"{error} This is the cache, which --data.cache DIR moves.") from error
