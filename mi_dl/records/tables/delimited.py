"""Tables in text: CSV, TSV and columns parted by spaces."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from pathlib import Path

from mi_dl.errors import RecordError
from mi_dl.records.encoding import detect_encoding
from mi_dl.records.limits import MAX_TITLE_ROWS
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
# Not a delimiter but a mode: each line of samples is one number with a decimal comma.
_ONE_COLUMN = ""
_COMMA_NUMBER = re.compile(r"([-+\u2212]?(?:0|[1-9]\d*))(?:,(\d+))?(?:[eE][-+]?\d+)?")
_NOT_PLAIN_NUMBERS = re.compile(r"[^\s\d.,eE+-]")
_LETTER = re.compile(r"[^\W\d]")
# The delimiter is judged by the last of the first lines, which lie below any titles.
_FIRST_LINES, _TELLING_LINES = MAX_TITLE_ROWS + 60, 40
_LONG_ROW = 100  # cells, of which a table with one lead a row has only a few


def _split_at_spaces(line: str) -> list[str]:
    if not _NOT_PLAIN_NUMBERS.search(line):
        return line.split()
    cells = [cell.strip('"') for cell in _SPACED_CELL.findall(line)]
    return cells[1:] if cells[:1] == ["#"] else cells


def _split_one_column(line: str) -> list[str]:
    line = line.replace('"', "").strip()
    if _COMMA_NUMBER.fullmatch(line):
        return [line]
    return line.split(",", 1)  # a title: 'Sample Rate,511,4 hertz'


def _is_one_column(head: str, is_heading: Callable[[str], object]) -> bool:
    """Whether lines such as 36,024 are one number each, and not two."""
    lines = [line.strip('" ') for line in head[:200_000].splitlines()[:-1] if line.strip()]
    matches = [_COMMA_NUMBER.fullmatch(line) for line in lines]
    numbers = [match for match in matches if match]
    if 2 * len(numbers) <= len(lines):
        return False
    titles = [line for line, match in zip(lines, matches, strict=True) if not match]
    if any(re.fullmatch(r"[-+\d]+, ?[-+]\d+", line) for line in titles):
        return False
    if any(sum(bool(is_heading(cell)) for cell in line.split(",")) > 1 for line in titles):
        return False
    if len({match[1] for match in numbers}) == len(numbers) > 100:
        return False  # the first of two columns counts the samples
    # A whole number is not written as -0 or 024, and a row does not lose its second cell.
    odd = (m[1] in ("-0", "\u22120") or not m[2] or (m[2][0] == "0" != m[2]) for m in numbers)
    return sum(odd) > 2 and 2 * sum(bool(match[2]) for match in numbers) > len(numbers)


def _split(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    if delimiter == _ONE_COLUMN:
        yield from enumerate(map(_split_one_column, lines), 1)
        return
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
    if _is_one_column(head, is_heading):
        return _ONE_COLUMN
    found = (match[0][:2000] for match in re.finditer(r"[^\r\n]+", head))
    lines = list(islice(filter(str.strip, found), _FIRST_LINES))

    def merit(delimiter: str) -> tuple[bool, int, float]:
        rows = [cells for _, cells in _split(lines, delimiter)]
        parted = [cells for cells in rows if len(cells) > 1]
        widths = [len(cells) for cells in rows[-_TELLING_LINES:]]
        parts_rows = (
            4 * sum(width > 1 for width in widths) >= len(widths) or max(widths) > _LONG_ROW
        )
        worded = (row for row in parted if _LETTER.search("".join(row)))
        headings = max((sum(bool(is_heading(cell)) for cell in row) for row in worded), default=0)
        filled = [cell for row in parted[-10:] for cell in row if cell.strip()]
        numbers = sum(parse_number(cell) is not None for cell in filled) / (len(filled) or 1)
        return parts_rows, headings, round(numbers, 1)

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
                "neither text nor a format that can be read. Export it as DICOM, XML, EDF, WFDB "
                "or CSV; a WFDB signal file needs its .hea beside it."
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
