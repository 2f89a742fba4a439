"""The one way in: pick a file's format and name the file in every error."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mi_dl.errors import RecordError
from mi_dl.records.formats.arrays import read_npy, read_workspace
from mi_dl.records.formats.atm_info import read_info
from mi_dl.records.formats.edf import read_edf
from mi_dl.records.formats.matlab import read_variables
from mi_dl.records.formats.wfdb_record import read_wfdb
from mi_dl.records.limits import WINDOW_ADVICE
from mi_dl.records.read_options import ReadOptions
from mi_dl.records.record import Record
from mi_dl.records.source import Source

_OTHER_FORMATS = {
    ".npz": "Save the signal alone with numpy.save.",
    **dict.fromkeys((".zip", ".gz", ".bz2", ".xz", ".7z", ".tar"), "Unpack it first."),
    **dict.fromkeys((".pdf", ".png", ".jpg", ".jpeg"), "Export the samples, not a picture."),
    **dict.fromkeys(
        (".bdf", ".dcm", ".scp", ".xml", ".json", ".h5", ".ods", ".pkl", ".parquet"),
        "Convert it to WFDB, EDF, CSV, xlsx or .npy.",
    ),
}


@contextmanager
def _naming(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except RecordError as error:
        raise RecordError(f"{path}: {error}") from error.__cause__
    except OSError as error:
        name = Path(error.filename or path).name
        raise RecordError(
            f"{path}: cannot read {name} ({error.strerror or error}). Check that the file is "
            "there and that you may read it."
        ) from error
    except MemoryError as error:
        raise RecordError(f"{path}: too large for the free memory. {WINDOW_ADVICE}") from error


def read_record(
    path: str | os.PathLike[str],
    fs: float | None = None,
    units: str | None = None,
    *,
    leads: str | Sequence[str] | None = None,
    start: float | None = None,
    duration: float | None = None,
) -> Record:
    """Read the ECG leads of a recording, in mV; other channels are dropped.

    Args:
        path: a WFDB record, with or without extension, or an EDF, MATLAB, NumPy, text or xlsx file.
        fs: the sampling rate in Hz, for a file that states none.
        units: mV, uV or V, for a file that states none.
        leads: a name for each column, for a file that names none; 'skip' leaves one out.
        start: where to begin, in seconds from the first sample.
        duration: how many seconds to read.

    Raises:
        RecordError: the file cannot be read without guessing, or it contradicts an argument.
    """
    return read_source(
        Source(path), fs=fs, units=units, leads=leads, start=start, duration=duration
    )


def read_source(source: Source, **options: Any) -> Record:
    """`options` are those of `read_record`."""
    # Values too large for float32 become gaps, which the quality checks report.
    with _naming(source.path), np.errstate(all="ignore"):
        return _read(ReadOptions(str(source.path), **options), source)


def _read(options: ReadOptions, source: Source) -> Record:
    if source.header:
        return read_wfdb(source.header, options)
    path = source.main
    suffix = path.suffix.lower()
    if suffix == ".info":
        return read_wfdb(read_info(path), options)
    with path.open("rb") as stream:
        head = stream.read(8)
    if not head:
        raise RecordError("the file is empty. Copy or export it again.")
    if suffix in _OTHER_FORMATS:
        raise RecordError(f"{suffix} files cannot be read. {_OTHER_FORMATS[suffix]}")
    if suffix == ".mat":
        return read_workspace(read_variables(path), options)
    if suffix == ".npy" or head.startswith(b"\x93NUMPY"):
        return read_npy(path, options)
    if suffix in (".edf", ".rec"):
        return read_edf(path, options)
    # The table reader is half of this package's code, and a cold start on WFDB can do without it.
    from mi_dl.records.formats.sample_table import read_sample_table

    return read_sample_table(path, options)


def read_comments(source: Source) -> list[str]:
    """The comment lines of a WFDB header, without their '#'. Other formats have none."""
    with _naming(source.path):
        return list(source.header.comments) if source.header else []
