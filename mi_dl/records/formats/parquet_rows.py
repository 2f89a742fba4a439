"""Parquet with one ECG a row, in a list of lists or in one list for each lead."""

from pathlib import Path

import numpy as np

from mi_dl.errors import RecordError
from mi_dl.records import limits
from mi_dl.records.formats.variables import Variables
from mi_dl.records.tables.parquet import open_batches

_MAX_BYTES = 8 * limits.MAX_SAMPLES


def read_rows(path: Path) -> Variables:
    """The reader cannot skip to a row, so the file is unpacked whole, once."""
    variables = Variables()
    row = size = 0
    with open_batches(path, rows=16) as batches:
        for batch in batches:
            size += batch.nbytes
            if size > _MAX_BYTES:
                raise RecordError(
                    f"it unpacks to more than {_MAX_BYTES / 1e6:,.0f} MB. Save it as several "
                    "files, or as HDF5."
                )
            for name, column in zip(batch.column_names, batch.columns, strict=True):
                for offset, cell in enumerate(column.to_pylist()):
                    variables.arrays[str(row + offset), name] = _array(cell)
            row += batch.num_rows
            if len(variables.arrays) > limits.MAX_VARIABLES:
                raise limits.too_many_variables()
    variables.lengths[()] = row
    return variables


def _array(cell: object) -> np.ndarray:
    """Numbers or text. Anything else, such as leads of unequal length, gives an empty array."""
    first = cell
    while isinstance(first, list) and first:
        first = first[0]
    try:
        if isinstance(first, str):
            return np.array([text[:200] for text in (cell if isinstance(cell, list) else [first])])
        return np.array([] if cell is None else cell, np.float32 if cell is not first else float)
    except (TypeError, ValueError):
        return np.array([])
