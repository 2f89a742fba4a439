"""WFDB headers, with the dialects that the `wfdb` package rejects."""

import math
import re
import sys
from contextlib import suppress
from functools import lru_cache
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from mi_dl.errors import RecordError
from mi_dl.records.encoding import read_small_text
from mi_dl.records.limits import MAX_CHANNELS

_FORMAT = re.compile(r"(\d{1,3})(?:x(\d{1,4}))?(?::(\d{1,9}))?(?:\+(\d{1,12}))?")
_GAIN = re.compile(r"([^(/]+)(?:\(([^)]+)\))?(?:/(.*))?")
_INTEGER = re.compile(r"[-+]?\d{1,18}")
_SIGNAL_LINE = "a file name, a format and a gain are expected"


class Channel(NamedTuple):
    """One signal line. A gain of 0 means uncalibrated, a checksum of 0 that there is none."""

    file: str
    gain: float
    baseline: float
    unit: str
    label: str
    format: int = 16
    per_frame: int = 1
    skew: int = 0
    offset: int = 0
    initial: int = 0
    checksum: int = 0


class Header(NamedTuple):
    """A header has either channels or, if it joins other records, segments (name, length).

    `surplus` has the first word of each line beyond the announced ones.
    """

    path: Path
    record_name: str
    fs: float | None
    length: int | None
    channels: tuple[Channel, ...] = ()
    segments: tuple[tuple[str, int], ...] = ()
    comments: tuple[str, ...] = ()
    surplus: tuple[str, ...] = ()

    def signal_file(self, name: str) -> Path:
        """Where a signal file named in the header is. It is always beside the header."""
        base = name.replace("\\", "/").rpartition("/")[2]
        stem, dot, extension = base.rpartition(".")
        named = self.path.parent / base
        if stem == self.path.stem:
            return named
        # Renaming a record's files leaves the old name inside its header.
        renamed = self.path.with_name(self.path.stem + dot + extension)
        if renamed.is_file() and (stem == self.record_name or not named.is_file()):
            return renamed
        return named

    def segment_header(self, name: str) -> Path:
        return self.path.parent / (name.replace("\\", "/").rpartition("/")[2] + ".hea")


def read_header(path: Path) -> Header:
    lines, comments = [], []
    for number, line in enumerate(read_small_text(path).splitlines(), 1):
        line = line.strip()
        if line.startswith("#"):
            comments.append(line.strip("# \t"))
        elif line:
            lines.append((number, line))
    if not lines:
        raise RecordError(f"the header {path.name} is empty. Copy or download it again.")
    number, line = lines[0]
    channels, segments = [], []
    try:
        name, joined, count, fs, length = _record_line(line, lines[1][1] if lines[1:] else "")
        if len(lines) - 1 < count or (joined and len(lines) - 1 > count):
            raise ValueError(f"it announces {count} lines and {len(lines) - 1} follow")
        for number, line in lines[1 : count + 1]:  # noqa: B007 (the message names the line)
            if joined:
                segment, samples = line.split()
                segments.append((segment, _count(samples)))
            else:
                channels.append(_signal_line(line))
    except ValueError as error:
        raise RecordError(
            f"line {number} of {path.name} is not valid in a WFDB header ({error}). Correct it, "
            "or copy the header again."
        ) from None
    name = name.removesuffix(".mat")
    surplus = tuple(line.split()[0] for _, line in lines[count + 1 :])
    return Header(
        path, name, fs, length, tuple(channels), tuple(segments), tuple(comments), surplus
    )


def _count(word: str) -> int:
    if not _INTEGER.fullmatch(word) or int(word) < 0:
        raise ValueError("a count is expected")
    return int(word)


def finite_number(word: str) -> float:
    with suppress(ValueError):  # whose message would quote the word, which may be a name
        if math.isfinite(value := float(word)):
            return value
    raise ValueError("a finite number is expected")


def _record_line(line: str, following: str) -> tuple[str, bool, int, float | None, int | None]:
    # The date and time that may follow have no bearing on the signal, in whatever form.
    words = line.split()
    if len(words) < 2:
        raise ValueError("a record name and a number of signals are expected")
    *folders, name = words[0].replace("\\", "/").split("/")
    # 'ecg/3' joins three segments, unless it is record 3 in the folder 'ecg'. Only a segment's
    # line has just two words.
    joined = bool(folders) and name.isdecimal() and len(following.split()) <= 2
    count = _count(name if joined else words[1])
    if not 1 <= _count(words[1]) <= MAX_CHANNELS:
        raise ValueError(f"1 to {MAX_CHANNELS} signals are expected")
    fs = finite_number(words[2].partition("/")[0]) if len(words) > 2 else None
    length = _count(words[3]) if len(words) > 3 else None
    return folders[-1] if joined else name, joined, count, fs, length or None


@lru_cache(maxsize=256)
def _storage(word: str) -> tuple[int, int, int, int]:
    """The format, the samples of a frame, the skew and the offset. Most lines share them."""
    if not (match := _FORMAT.fullmatch(word)):
        raise ValueError(_SIGNAL_LINE)
    return int(match[1]), int(match[2] or 1) or 1, int(match[3] or 0), int(match[4] or 0)


@lru_cache(maxsize=256)
def _scale(word: str) -> tuple[float, float | None, str]:
    """The gain, the baseline and the unit, which is mV by the WFDB specification's default."""
    if not (match := _GAIN.fullmatch(word)):
        raise ValueError(_SIGNAL_LINE)
    baseline = finite_number(match[2]) if match[2] else None
    return finite_number(match[1]), baseline, sys.intern(match[3] or "mV")


def _signal_line(line: str) -> Channel:
    file, *words = line.split()
    if not words or "\0" in file:
        raise ValueError(_SIGNAL_LINE)
    storage = _storage(words[0])
    gain, baseline, unit = _scale(words[1] if len(words) > 1 else "0")
    numbers = [*map(int, takewhile(_INTEGER.fullmatch, words[2:7]))]
    # A cohort keeps the headers of all its records, so they share their words.
    file, label = sys.intern(file), sys.intern(" ".join(words[2 + len(numbers) :]))
    _, zero, initial, checksum, _ = numbers + [0] * (5 - len(numbers))
    baseline = zero if baseline is None else baseline
    return Channel(file, gain, baseline, unit, label, *storage, initial, checksum)
