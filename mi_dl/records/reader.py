"""The one way in: pick a file's format and name the file in every error."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from mi_dl.errors import RecordError
from mi_dl.records.failures import explained
from mi_dl.records.formats.wfdb_header import Header
from mi_dl.records.formats.wfdb_record import read_wfdb
from mi_dl.records.paper_layout import lay_out
from mi_dl.records.pieces import Cursor
from mi_dl.records.read_options import ReadOptions
from mi_dl.records.record import Record
from mi_dl.records.source import Source


@contextmanager
def _naming(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        with explained():
            yield
    except RecordError as error:
        raise RecordError(f"{path}: {error}") from error.__cause__


def read_record(
    path: str | os.PathLike[str],
    fs: float | None = None,
    units: str | None = None,
    *,
    leads: str | Sequence[str] | None = None,
    start: float | None = None,
    duration: float | None = None,
    layout: str | None = None,
) -> Record:
    """Read the ECG leads of a file, and convert them to mV.

    Channels that are not ECG leads are dropped. Most formats state their sampling rate, units and
    lead names. Give `fs`, `units` or `leads` only for a file that does not, such as a bare table.

    Args:
        path: A file in any of the [supported formats](formats.md), or a WFDB record without its
            extension. In a file of many ECGs, "stack.h5#3" names the fourth one.
        fs: The sampling rate in Hz.
        units: The units of the file's samples, which are "mV", "uV" or "V".
        leads: A name for each channel of the file, as a list or as one string with commas. The
            name "skip" leaves a channel out.
        start: Where to begin reading, in seconds from the first sample.
        duration: How many seconds to read. By default the file is read to its end.
        layout: "3x4" or "6x2" for an ECG that was digitised from paper, if the file holds the
            paper's columns side by side although they were recorded one after another.

    Returns:
        The recording. Its `signal` has the shape (leads, time).

    Raises:
        RecordError: The file cannot be read without guessing, or it contradicts an argument.

    Examples:
        >>> import mi_dl
        >>> record = mi_dl.read_record("demo/new-patients/inferior.hea")
        >>> record.fs, record.signal.shape
        (1000.0, (15, 10000))
        >>> record.leads[:4]
        ('I', 'II', 'III', 'aVR')
        >>> mi_dl.read_record("demo/new-patients/inferior.hea", start=2, duration=5).signal.shape
        (15, 5000)
    """
    return read_source(
        Source(path), fs=fs, units=units, leads=leads, start=start, duration=duration, layout=layout
    )


def read_source(source: Source, layout: str | None = None, **options: Any) -> Record:
    """`options` are those of `read_record`."""
    with _naming(source.path):
        record = _read(ReadOptions(str(source.path), **options), source)
        return record if layout is None else lay_out(record, layout)


def read_pieces(source: Source, seconds: float, **given: Any) -> Iterator[Record]:
    """A recording of any length, in pieces of whole windows of that many `seconds`."""
    with _naming(source.path):
        cursor = Cursor(seconds)
        options = ReadOptions(str(source.path), **given, cursor=cursor)
        if header := _wfdb_header(source):
            pieces = cursor.pieces(options.name, lambda: _read_wfdb(header, options))
        else:
            from mi_dl.records.formats.single_file import read_file_pieces

            pieces = read_file_pieces(source.main, source.part, options, seconds)
    while True:
        with _naming(source.path):  # not around the yield, where the caller's own errors arise
            piece = next(pieces, None)
        if piece is None:
            return
        yield piece


def _wfdb_header(source: Source) -> Header | None:
    if source.part is not None:
        return None
    if source.main.suffix.lower() == ".info":
        from mi_dl.records.formats.atm_info import read_info

        return read_info(source.main)
    return source.header


def _read_wfdb(header: Header, options: ReadOptions) -> Record:
    # A record in segments is put together without `options.record`.
    return replace(read_wfdb(header, options), fs_stated=options.fs_stated)


def _read(options: ReadOptions, source: Source) -> Record:
    if header := _wfdb_header(source):
        return _read_wfdb(header, options)
    # A cold start on WFDB does without every other format's code.
    from mi_dl.records.formats.single_file import read_file

    return read_file(source.main, source.part, options)


def count_ecgs(source: Source) -> int:
    """How many ECGs `source` names. One that cannot be read counts once; reading it says why."""
    with suppress(RecordError), explained():
        if source.main.suffix.lower() not in (".hea", ".info"):
            from mi_dl.records.formats.single_file import count_in_file

            return count_in_file(source.main, source.part)
    return 1


def read_comments(source: Source) -> list[str]:
    """The comment lines of a WFDB header, without their '#'. Other formats have none."""
    with _naming(source.path):
        return list(source.header.comments) if source.header else []
