"""What a file of arrays says beside its samples."""

import math
import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mi_dl.records.formats.array_layout import plain_name
from mi_dl.records.formats.variables import Key, Variables
from mi_dl.records.limits import MAX_STACK

_HEADER_NAMES = ("header", "hdr", "info", "meta", "metadata", "patient")
_MAX_NOTE_BYTES = 1 << 26


class Note(NamedTuple):
    """`values` are flat. The greater `depth`, the nearer the note lies to the samples."""

    name: str
    depth: int
    values: np.ndarray


class Notes:
    """The small arrays of a file, by plain name. Each is read when first needed, and kept."""

    def __init__(self, variables: Variables) -> None:
        self._arrays = variables.arrays
        self._values: dict[Key, np.ndarray] = {}
        self._keys: dict[tuple[Key, str], list[Key]] = {}
        self._names: dict[re.Pattern[str], list[str]] = {}
        for key in sorted(filter(None, self._arrays), key=len):
            self._keys.setdefault((key[:-1], plain_name(key[-1])), []).append(key)
            if len(key) > 1 and plain_name(key[-2]) in _HEADER_NAMES:
                self._keys.setdefault((key[:-2], plain_name(key[-1])), []).append(key)

    def near(self, place: Key, names: Sequence[str]) -> Iterator[Note]:
        """The notes under any of `names`, from `place` outwards."""
        for depth in range(len(place), -1, -1):
            for name in names:
                for key in self._keys.get((place[:depth], name), ()):
                    if key != place:
                        yield Note(key[-1], depth, self._value(key))

    def names_like(self, pattern: re.Pattern[str]) -> list[str]:
        if pattern not in self._names:
            names = {name for _, name in self._keys}
            self._names[pattern] = sorted(filter(pattern.fullmatch, names))
        return self._names[pattern]

    def lengths_beside(self, place: Key) -> set[int]:
        """The longest axis of each array in the group that holds `place`."""
        return self._lengths.get(place[:-1], set())

    @cached_property
    def _lengths(self) -> dict[Key, set[int]]:
        lengths: dict[Key, set[int]] = {}
        for key, array in self._arrays.items():
            lengths.setdefault(key[:-1], set()).add(max(array.shape, default=1))
        return lengths

    def _value(self, key: Key) -> np.ndarray:
        if key not in self._values:
            array = self._arrays[key]
            size = math.prod(array.shape)
            is_small = size <= MAX_STACK and size * array.dtype.itemsize <= _MAX_NOTE_BYTES
            value = np.asarray(array[()] if is_small else []).ravel()
            if value.dtype.kind == "S":
                value = np.char.decode(value, "utf-8", "replace")
            self._values[key] = value
        return self._values[key]
