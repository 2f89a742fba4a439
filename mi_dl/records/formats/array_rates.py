"""Which sampling rate holds, of those that a file of arrays states."""

import math
import re
from typing import NamedTuple

from mi_dl.errors import RecordError
from mi_dl.records.formats.array_layout import Stored, is_numeric
from mi_dl.records.formats.array_notes import Notes
from mi_dl.records.read_options import SAME_RATE

_RATE = "(?:fs|sfreq|srate|sampl(?:e|ing)(?:rate|freq|frequency))"


def _qualified(words: str) -> str:
    return f"(?:{words})(?:{_RATE}|sr)|(?:{_RATE}|sr)(?:{words})"


# A rate with any other word, such as fs_resp, is that of another signal.
_CURRENT = re.compile(f"{_RATE}|{_qualified('cur|curr|current|actual')}")
_ORIGINAL = re.compile(_qualified("org|ori|orig|original|raw|old|src|source|native"))
# These may be the rate of the samples, of a copy beside them, or one that was only planned.
_CHANGED = re.compile(
    _qualified("new|target|desired|final|out|output|ds|down|(?:re|down|up)sampled?")
    + "|(?:re|down|up)sampl(?:e|ed|ing)(?:rate|freq|frequency)"
)


class _Rate(NamedTuple):
    name: str
    depth: int
    hertz: float


def stated_rate(
    notes: Notes, stored: Stored, index: int, length: int, given: float | None
) -> float | None:
    """The rate of ECG `index` at `stored`, which has `length` samples; None if --fs must say it.

    `given` is --fs, which chooses where the file leaves open which of its rates holds.
    """
    current = _rates(notes, stored, index, _CURRENT)
    current = [rate for rate in current if rate.depth == current[0].depth]
    # 0 and NaN stand for 'not resampled'.
    original = [rate for rate in _rates(notes, stored, index, _ORIGINAL) if rate.hertz > 0]
    changed = [rate for rate in _rates(notes, stored, index, _CHANGED) if rate.hertz > 0]
    if not current:
        if given is None and (original or changed):
            raise _left_open([*original, *changed])
        return None

    hertz = current[0].hertz
    # If an array beside these samples is as long as their resampled copy, they are the original.
    # One as long as the stack holds its labels.
    lengths = notes.lengths_beside(stored.key) - {stored.size} if original else set()
    unchanged = [
        rate
        for rate in original
        if any(abs(other - length * hertz / rate.hertz) <= 1 for other in lengths)
    ]
    rivals = [rate for rate in (*current[1:], *changed, *unchanged) if not _same(rate.hertz, hertz)]
    if not rivals:
        return hertz
    for rate in (current[0], *rivals):
        if given is not None and _same(rate.hertz, given):
            return rate.hertz
    raise _left_open([current[0], *rivals])


def _rates(notes: Notes, stored: Stored, index: int, names: re.Pattern[str]) -> list[_Rate]:
    """Each is one value for the whole file, or one for each ECG of the stack."""
    return [
        _Rate(note.name, note.depth, float(note.values[index % len(note.values)]))
        for note in notes.near(stored.key, notes.names_like(names))
        if is_numeric(note.values.dtype) and len(note.values) in (1, stored.size)
    ]


def _same(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=SAME_RATE)


def _left_open(rates: list[_Rate]) -> RecordError:
    stated = " and ".join(f"{rate.hertz:g} Hz as {rate.name}" for rate in rates)
    return RecordError(
        f"the file states {stated}, which leaves open what rate these samples have. Pass the one "
        "that holds with --fs (Hz)."
    )
