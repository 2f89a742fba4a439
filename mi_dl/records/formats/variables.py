"""The named arrays of a file, whichever program saved them."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

Key = tuple[str, ...]
_LONGEST_TEXT = 200


class Array(Protocol):
    """An ndarray, or something that reads from its file only the part that is asked for."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, index: Any, /) -> Any: ...


@dataclass
class Variables:
    """Arrays by the names that lead to them, through groups, structs, cells or rows.

    An array's attributes lie below it. MATLAB's users stack along the last axis as often as the
    first, which `from_matlab` warns of. `lengths` counts the cells, elements or rows of whatever
    has its members named by position. `is_mapped` says that nothing had to be unpacked.
    """

    arrays: dict[Key, Array] = field(default_factory=dict)
    from_matlab: bool = False
    lengths: dict[Key, int] = field(default_factory=dict)
    is_mapped: bool = False

    def join_texts(self, key: Key, cells: list[Key]) -> None:
        """Turn a MATLAB cell array that holds only text into one array of strings."""
        texts = [self.arrays.get(cell) for cell in cells]
        rows = [t for t in texts if isinstance(t, np.ndarray) and t.dtype.kind == "U"]
        if len(rows) == len(cells):
            self.arrays[key] = np.array(["".join(row)[:_LONGEST_TEXT] for row in rows], str)
            for cell in cells:
                del self.arrays[cell]
