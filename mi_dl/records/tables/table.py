"""Rows of text cells, whether they come from a text file, a worksheet or Parquet."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

from mi_dl.errors import RecordError
from mi_dl.records.signatures import PARQUET_MARKS, Head
from mi_dl.records.tables.delimited import TextTable
from mi_dl.records.tables.parquet import ParquetTable
from mi_dl.records.tables.workbook import open_sheets

Row = tuple[int, list[str]]
_OLD_OFFICE_MARK = b"\xd0\xcf\x11\xe0"


class Table(Protocol):
    name: str
    # Whether a cell keeps its column whatever the rest of its row holds.
    aligned: bool

    def rows(self) -> Iterator[Row]:
        """Each row that is not empty, with its line number, from the top."""

    def has_more_lines(self, count: int) -> bool:
        """Whether the table is known to be longer than `count`, without parsing it."""


@contextmanager
def open_tables(path: Path, is_heading: Callable[[str], object]) -> Iterator[list[Table]]:
    """Yield the tables of a file. `is_heading` knows column names, which settle the delimiter."""
    with path.open("rb") as stream:
        mark = stream.read(5)
    if mark.startswith(_OLD_OFFICE_MARK):
        raise RecordError(
            "an old .xls or a password-protected workbook cannot be read. Save it as .xlsx or CSV."
        )
    if mark.startswith(PARQUET_MARKS):
        yield [ParquetTable(path)]
    elif mark.startswith(b"PK\x03\x04") or (
        path.suffix.lower() in (".xlsx", ".xlsm") and not Head(path).is_text
    ):
        with open_sheets(path) as sheets:
            yield list(sheets)
    else:
        yield [TextTable(path, is_heading)]
