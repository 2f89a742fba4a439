"""Files of arrays, which may hold many ECGs: FILE#3, FILE#NAME and FILE#NAME#3."""

import re
import time
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from itertools import accumulate
from pathlib import Path

from mi_dl.errors import RecordError
from mi_dl.records.formats.array_layout import Stored, find_ecgs
from mi_dl.records.formats.array_notes import Notes
from mi_dl.records.formats.arrays import read_ecg
from mi_dl.records.formats.variables import Key, Variables
from mi_dl.records.read_options import ReadOptions
from mi_dl.records.record import Record

Opener = Callable[[Path], Variables]

# A file can change again within this time and keep its time stamp.
_CLOCK_TICK_SECONDS = 2


class Stack:
    """The ECGs of one file."""

    def __init__(self, variables: Variables) -> None:
        self._variables = variables
        self.is_mapped = variables.is_mapped
        self._notes = Notes(variables)
        self._below: dict[Key, list[Key]] = {}
        for key in variables.arrays:
            for depth in range(len(key) + 1):
                self._below.setdefault(key[:depth], []).append(key)
        self._found: dict[Key, tuple[list[Stored], list[int]]] = {}

    def count(self, part: str | None) -> int:
        """How many ECGs there are under `part`, which is what follows the '#'."""
        within, position = self._address(part)
        return self._ecgs(within)[1][-1] if position is None else 1

    def read(self, part: str | None, options: ReadOptions) -> Record:
        within, position = self._address(part)
        found, starts = self._ecgs(within)
        if (position is None and starts[-1] > 1) or (position or 0) >= starts[-1]:
            prefix = f"#{part.partition('#')[0]}#" if part and within else "#"
            raise RecordError(
                f"it holds {starts[-1]:,} ECG{'s' * (starts[-1] > 1)}. Name one by its position, "
                f"from FILE{prefix}0 to FILE{prefix}{starts[-1] - 1}."
            )
        place = bisect_right(starts, position or 0) - 1
        namesake = (*within, str(position))
        if namesake in self._below and found[place].key[: len(namesake)] != namesake:
            options.warnings.append(
                f"#{position} is the ECG at that position, counted from 0. For the one of that "
                f"name, write #{'/'.join(within)}/{position}."
            )
        index = (position or 0) - starts[place]
        return read_ecg(self._variables, self._notes, found[place], index, options)

    def _address(self, part: str | None) -> tuple[Key, int | None]:
        name, _, position = (part or "").partition("#")
        if name.isdecimal() and not position:
            name, position = "", name
        within = tuple(filter(None, name.split("/")))
        if (within and within not in self._below) or not re.fullmatch(r"\d{0,18}", position):
            raise RecordError(
                "the file has no array or group of that name. Check what follows '#'."
            )
        return within, int(position) if position else None

    def _ecgs(self, within: Key) -> tuple[list[Stored], list[int]]:
        """Where they are, and the position of the first ECG in each place."""
        if within not in self._found:
            arrays = {key: self._variables.arrays[key] for key in self._below.get(within, ())}
            found = find_ecgs(replace(self._variables, arrays=arrays), within)
            self._found[within] = found, [0, *accumulate(stored.size for stored in found)]
        return self._found[within]


@lru_cache(maxsize=4)
def _kept(path: Path, opener: Opener, version: tuple[int, ...]) -> Stack:
    return Stack(opener(path))


def open_stack(path: Path, opener: Opener, keep: bool) -> Stack:
    """With `keep`, the next ECG of an unchanged file costs no second look through it."""
    status = path.stat()
    if not keep or abs(time.time() - status.st_mtime) < _CLOCK_TICK_SECONDS:
        return Stack(opener(path))
    version = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    return _kept(path.absolute(), opener, version)
