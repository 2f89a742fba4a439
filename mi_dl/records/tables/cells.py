"""Numbers and clock times, as they are written in the cells of a table."""

import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

_MISSING = frozenset(("", "-", "--", ".", "?", "na", "n/a", "#n/a", "#nv", "null", "none"))
_TYPOGRAPHY = str.maketrans("\u2212\u2013", "--", "\u00a0\u202f\u2009\u2019'\"")
_BOTH_MARKS = re.compile(r"([-+]?\d{1,3}(?:([.,])\d{3})+)(?!\2)[.,](\d+)")
_CLOCK = re.compile(
    r"['\[ ]*(?:[\w ,./-]*(?:\d|days?)[ ,T_]+)?(?:(\d+):)?(\d+):(\d\d)(?:[.,:](\d+))?"
    r"(?: ?[AaPp][Mm]| ?Z| ?UTC| ?[-+]\d\d:?\d\d| \d+/\d+/\d+)?['\] ]*"
)


def parse_number(cell: str) -> float | None:
    """Read a number with a decimal point or comma. A missing one is NaN, other text None."""
    text = unicodedata.normalize("NFKC", cell.translate(_TYPOGRAPHY)).strip()
    if text.lower() in _MISSING:
        return math.nan
    if grouped := _BOTH_MARKS.fullmatch(text):
        text = f"{grouped[1].replace(grouped[2], '')}.{grouped[3]}"
    try:
        return None if "_" in text else float(text.replace(",", "."))
    except ValueError:
        return None


def parse_clock(cell: str) -> float | None:
    """Read [hh:]mm:ss[.fff] as seconds, leaving aside any date and time zone."""
    match = _CLOCK.fullmatch(cell) if len(cell) < 60 else None
    if not match:
        return None
    return 3600 * int(match[1] or 0) + 60 * int(match[2]) + float(f"{match[3]}.{match[4] or 0}")


def parse_value(cell: str) -> float | None:
    """Read a number or a clock time."""
    return parse_clock(cell) if ":" in cell else parse_number(cell)


def parse_column(cells: Sequence[str], clock: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Return the values of `cells`, NaN where there is none, and which cells hold other text."""
    joined = "\0".join(cells)
    plain = joined.replace(",", ".").split("\0") if "," in joined else cells
    if "_" not in joined and len(plain) == len(cells):
        with suppress(ValueError):
            return np.fromiter(map(float, plain), float), np.zeros(len(cells), bool)
    values = list(map(parse_value if clock else parse_number, cells))
    return np.array(values, float), np.array([value is None for value in values], bool)
