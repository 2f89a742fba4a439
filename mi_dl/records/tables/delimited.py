"""Tables in text: CSV, TSV and columns parted by spaces."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from mi_dl.errors import RecordError
from mi_dl.records.encoding import detect_encoding
from mi_dl.records.tables.cells import parse_number

_HEAD_BYTES = 1 << 20
_LONGEST_LINE = 1 << 24
_SPACES = " "
# Where two do equally well the earlier wins: commas may be decimal marks, semicolons never are.
_DELIMITERS = ("\t", ";", "|", ",", _SPACES)
# Between spaces, 'Lead II', 'V1 (mV)', a date with its time and quoted text are one cell each.
_SPACED_CELL = re.compile(
    r"""
    "[^"]*" | '[^']*' | [(\[]\S+ | \d+[-/.]\d+[-/.]\d+\ \d+:\S+
    | (?: (?i:lead|ecg|ekg)\ (?=[IVXYZivxyz\d]|[aA][vV]) | (?i:elapsed)\ )? \S+
      (?: \ \#(?!\S) | \ [(\[]\S+[)\]] )?
    """,
    re.VERBOSE,
)
_NOT_PLAIN_NUMBERS = re.compile(r"[^\s\d.,eE+-]")


def _split_at_spaces(line: str) -> list[str]:
    if not _NOT_PLAIN_NUMBERS.search(line):
        return line.split()
    cells = [cell.strip('"') for cell in _SPACED_CELL.findall(line)]
    return cells[1:] if cells[:1] == ["#"] else cells


def _split(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    if delimiter == _SPACES:
        yield from enumerate(map(_split_at_spaces, lines), 1)
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as error:
        raise RecordError(
            f"line {reader.line_num} is not valid in a table ({error}). Look for a quotation "
            "mark that is not closed."
        ) from None


def _find_delimiter(head: str, is_heading: Callable[[str], object]) -> str:
    lines = [line[:2000] for line in head[:50_000].splitlines() if line.strip()][:120]

    def merit(delimiter: str) -> tuple[bool, int, float]:
        rows = [cells for _, cells in _split(lines, delimiter)]
        parted = [cells for cells in rows if len(cells) > 1]
        headings = max((sum(bool(is_heading(cell)) for cell in row) for row in parted), default=0)
        filled = [cell for row in parted[-10:] for cell in row if cell.strip()]
        numbers = sum(parse_number(cell) is not None for cell in filled) / (len(filled) or 1)
        return 4 * len(parted) >= len(rows), headings, round(numbers, 1)

    return max(_DELIMITERS, key=merit)


class TextTable:
    """A text file, read line by line so that a time window costs no more memory than its rows."""

    aligned = False

    def __init__(self, path: Path, is_heading: Callable[[str], object]) -> None:
        self.name = path.name
        self._path = path
        with path.open("rb") as stream:
            head = stream.read(_HEAD_BYTES)
        self._encoding = detect_encoding(head)
        text = head.decode(self._encoding, "replace")
        if "\0" in text[:4096]:
            raise RecordError(
                "neither text nor a format that can be read. Save it as CSV, xlsx, EDF, WFDB or "
                ".npy; a WFDB signal file needs its .hea beside it."
            )
        self._delimiter = _find_delimiter(text, is_heading)

    def _lines(self) -> Iterator[str]:
        with self._path.open(encoding=self._encoding, errors="backslashreplace") as stream:
            while line := stream.readline(_LONGEST_LINE):
                if len(line) == _LONGEST_LINE:
                    raise RecordError(
                        f"a line is longer than {_LONGEST_LINE:,} characters. Save one sample a "
                        "line, then select a time window with --start and --duration."
                    )
                yield line.strip("\ufeff\x1a")

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        for line, cells in _split(self._lines(), self._delimiter):
            if cells and (cells[0].strip() or "".join(cells).strip()):
                yield line, cells

    def has_more_lines(self, count: int) -> bool:
        if self._path.stat().st_size <= count:
            return False
        with self._path.open("rb") as stream:
            while count >= 0 and (block := stream.read(_HEAD_BYTES)):
                count -= block.count(b"\n") or block.count(b"\r")
        return count < 0
