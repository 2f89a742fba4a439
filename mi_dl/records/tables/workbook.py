"""Tables in xlsx workbooks."""

import datetime
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import IO, Any

from mi_dl.errors import RecordError
from mi_dl.records.limits import MAX_PACKING

# Sheets are streamed, and a full one of 15 leads unpacks to 700 MB. Other parts are loaded whole.
_MAX_SHEET_BYTES = 1 << 30
_MAX_OTHER_BYTES = 1 << 26
_SMALL_PART = 1 << 22
_MAX_ROWS = 1 << 20


@contextmanager
def _own_errors() -> Iterator[None]:
    try:
        yield
    except (RecordError, MemoryError):
        raise
    except Exception:  # zipfile, the XML parser and openpyxl raise all kinds
        raise RecordError(
            "truncated, damaged or not an xlsx workbook. Save it again as .xlsx or CSV."
        ) from None


def cell_text(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes:.0f}:{seconds:09.6f}"
    return "" if value is None else str(value)


class Sheet:
    aligned = True

    def __init__(self, worksheet: Any) -> None:
        self.name: str = worksheet.title
        self._worksheet = worksheet
        worksheet.reset_dimensions()  # many writers state wrong ones

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        with _own_errors():
            for line, values in enumerate(islice(self._worksheet.values, _MAX_ROWS), 1):
                cells = [cell_text(value) for value in values]
                if "".join(cells).strip():
                    yield line, cells

    def has_more_lines(self, count: int) -> bool:
        return False


def _check_unpacked_size(stream: IO[bytes]) -> None:
    import zipfile

    # zipfile stops at the size a part declares, so a part cannot unpack to more.
    with zipfile.ZipFile(stream) as archive:
        parts = archive.infolist()
    total = sum(part.file_size for part in parts)
    sheets = sum(part.file_size for part in parts if part.filename.startswith("xl/worksheets/"))
    padding = sum(p.file_size for p in parts if p.file_size > MAX_PACKING * p.compress_size)
    if sheets > _MAX_SHEET_BYTES or total - sheets > _MAX_OTHER_BYTES or padding > _SMALL_PART:
        raise RecordError(
            f"the workbook unpacks to {total / 1e6:,.0f} MB, which is too large. Save its sheet "
            "as CSV, then select a time window with --start and --duration."
        )


@contextmanager
def open_sheets(path: Path) -> Iterator[list[Sheet]]:
    import openpyxl

    # Given a stream, openpyxl does not insist on the file's extension.
    with path.open("rb") as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it drops
        with _own_errors():
            _check_unpacked_size(stream)
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
            sheets = [Sheet(worksheet) for worksheet in book.worksheets]
        with closing(book):
            yield sheets
