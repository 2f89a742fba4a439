"""Tables in Parquet files."""

import datetime
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import accumulate
from pathlib import Path
from typing import Any

from mi_dl.errors import RecordError
from mi_dl.records.tables.workbook import cell_text


@contextmanager
def open_batches(path: Path, rows: int) -> Iterator[Any]:
    from arro3.io import read_parquet

    try:
        with path.open("rb") as stream:
            yield read_parquet(stream, batch_size=rows)
    except BaseException as error:
        # The reader raises all kinds, and a panic of Rust's is not even an Exception.
        is_its_own = isinstance(error, Exception) or type(error).__name__ == "PanicException"
        if not is_its_own or isinstance(error, RecordError | MemoryError | PermissionError):
            raise
        raise RecordError("truncated, damaged or no Parquet file. Copy or save it again.") from None


def has_lists(path: Path) -> bool:
    """Whether a column holds lists of numbers. False also for a file that cannot be read."""
    with suppress(RecordError, ImportError), open_batches(path, 1) as batches:
        from arro3.core import DataType

        for kind in batches.schema.types:
            inner = kind
            while inner.value_type is not None and not DataType.is_dictionary(inner):
                inner = inner.value_type
            if inner is not kind and DataType.is_numeric(inner):
                return True
    return False


class ParquetTable:
    """The names of the columns count as line 1."""

    aligned = True

    def __init__(self, path: Path) -> None:
        self.name = path.name
        self._path = path

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        with open_batches(self._path, 4096) as batches:
            yield 1, list(batches.schema.names)
            line = 1
            for batch in batches:
                for values in zip(*(column.to_pylist() for column in batch.columns), strict=True):
                    line += 1
                    # A row of nulls is a gap, where an empty line of text would be spacing.
                    yield line, ["NaN" if value is None else _text(value) for value in values]

    def has_more_lines(self, count: int) -> bool:
        with open_batches(self._path, 4096) as batches:
            return any(total > count for total in accumulate(b.num_rows for b in batches))


def _text(value: object) -> str:
    if isinstance(value, datetime.datetime):
        return f"{value:%H:%M:%S.%f}"
    return cell_text(value)
