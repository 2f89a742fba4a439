"""WFDB records: a header and its signal files, or the segments it joins."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from mi_dl.errors import RecordError
from mi_dl.records.demographics import stated_in
from mi_dl.records.formats.wfdb_header import Channel, Header, read_header
from mi_dl.records.formats.wfdb_signal import SignalFile, missing_value
from mi_dl.records.leads import FRANK_LEADS, lead_list
from mi_dl.records.read_options import ReadOptions
from mi_dl.records.record import Record
from mi_dl.records.units import NoSignal

_BLOCK_VALUES = 1 << 22
_NULL_NAME = "~"


def read_wfdb(header: Header, options: ReadOptions) -> Record:
    if header.segments:
        return _read_segments(header, options)
    columns = _columns(header, options)
    files = _signal_files(header, columns, options)
    per_frame = _samples_per_frame(header, columns)
    fs = options.rate(None if header.fs is None else header.fs * per_frame)
    frames = header.length or max(file.frames or 0 for file in files)
    first, stop = options.window(len(columns), frames * per_frame, fs)
    _check_complete(files, frames)
    _check_surplus(header, files)
    signal = np.empty((len(columns), stop - first), np.float32)
    rows = dict(zip(columns.values(), signal, strict=True))
    for file, indices in files.items():
        sums = _fill(rows, file, indices, frames, first, stop)
        # Without a stated length, the checksums are not defined.
        if header.length and stop - first == frames * per_frame:
            _verify_checksums(file.path, sums)
    units = [header.channels[index].unit for index in columns.values()]
    return options.record(signal, list(columns), units, fs, stated_in(header.comments))


def _columns(header: Header, options: ReadOptions) -> dict[str, int]:
    channels = header.channels
    return options.columns([c.label for c in channels], [c.unit for c in channels])


def _signal_files(
    header: Header, columns: dict[str, int], options: ReadOptions
) -> dict[SignalFile, list[int]]:
    """Map each file that holds a lead to all its channels, and drop leads that have no file."""
    by_name: dict[str, list[int]] = {}
    for index, channel in enumerate(header.channels):
        by_name.setdefault(channel.file, []).append(index)
    files: dict[SignalFile, list[int]] = {}
    for name, indices in by_name.items():
        leads = [lead for lead, index in columns.items() if index in indices]
        path = header.signal_file(name)
        if not leads:
            continue
        if any(file.path == path for file in files):
            raise RecordError(f"the signal file {name} is missing. Put it beside the header.")
        if path.is_file():
            files[SignalFile(path, [header.channels[index] for index in indices])] = indices
        elif set(leads) <= set(FRANK_LEADS) and len(leads) < len(columns):
            # Copies of PTB often come without the Frank leads' file.
            options.warnings.append(f"{path.name} is missing, so {lead_list(leads)} left out.")
            for lead in leads:
                del columns[lead]
        else:
            raise RecordError(f"the signal file {path.name} is missing. Put it beside the header.")
    return files


def _samples_per_frame(header: Header, columns: dict[str, int]) -> int:
    for lead, index in columns.items():
        if header.channels[index].gain == 0:
            raise RecordError(
                f"the header gives lead {lead} no gain, so its values are raw ADC counts. Write "
                "the recorder's gain into the header, such as 1000/mV."
            )
    counts = {header.channels[index].per_frame for index in columns.values()}
    if len(counts) > 1:
        raise RecordError("the ECG leads differ in sampling rate. Export them at one rate.")
    return counts.pop()


def _check_complete(files: Iterable[SignalFile], length: int) -> None:
    for file in files:
        if file.frames is not None and file.frames < length:
            raise RecordError(
                f"{file.path.name} is truncated: it holds {file.frames:,} of the {length:,} "
                "samples a lead that the header states. Copy or download it again, or correct "
                "the header."
            )


def _check_surplus(header: Header, files: Iterable[SignalFile]) -> None:
    """Lines beyond the announced ones are ignored, unless the file's size shows them to be true."""
    for file in files:
        announced = len(file.channels)
        listed = announced + header.surplus.count(file.channels[0].file)
        if (
            header.length
            and listed > announced
            and file.frames == header.length * listed // announced
        ):
            raise RecordError(
                f"the header announces {announced} signals in {file.path.name}, but lists "
                f"{listed}, and the file has the size of {listed}. Correct the first line."
            )


def _fill(
    rows: dict[int, np.ndarray],
    file: SignalFile,
    indices: list[int],
    frames: int,
    first: int,
    stop: int,
) -> list[tuple[Channel, int]]:
    """Decode samples `first` to `stop` of one file into the rows of its leads, and sum them."""
    channels = file.channels
    wanted = [place for place, index in enumerate(indices) if index in rows]
    leads = [channels[place] for place in wanted]
    per_frame = leads[0].per_frame
    baselines = np.array([[lead.baseline] for lead in leads], np.float32)
    gains = np.array([[lead.gain] for lead in leads], np.float32)
    sums = np.zeros(len(leads), np.int64)
    step = max(_BLOCK_VALUES // sum(channel.per_frame for channel in channels), 1)
    last_frame = -(-stop // per_frame)
    for frame in range(first // per_frame, last_frame, step):
        stored = file.read(frame, min(frame + step, last_frame), frames)
        origin = frame * per_frame
        digital = np.array([stored[place] for place in wanted])
        digital = digital[:, max(first - origin, 0) : stop - origin]
        sums += digital.sum(axis=1, dtype=np.int64)
        physical = (digital.astype(np.float32) - baselines) / gains
        physical[digital == missing_value(leads[0])] = np.nan
        begin = max(origin - first, 0)
        for place, values in zip(wanted, physical, strict=True):
            rows[indices[place]][begin : begin + len(values)] = values
    return list(zip(leads, sums.tolist(), strict=True))


def _verify_checksums(path: Path, sums: list[tuple[Channel, int]]) -> None:
    for lead, total in sums:
        # Skew shifts samples out of the record, so their sum is no longer the stored one.
        if lead.checksum and not lead.skew and (total - lead.checksum) % 65536:
            raise RecordError(
                f"{path.name} fails the header's checksum for {lead.label!r}: it is damaged or "
                "belongs to another record. Copy or download both again. After an edit on "
                "purpose, set the checksums in the header to 0."
            )


def _read_segments(header: Header, options: ReadOptions) -> Record:
    fs = options.rate(header.fs)
    first, stop = options.window(1, sum(length for _, length in header.segments), fs)
    parts: list[tuple[int, Header, int, int]] = []
    leads: dict[str, None] = {}
    origin = 0
    for name, length in header.segments:
        begin, end = max(first - origin, 0), min(stop - origin, length)
        if name != _NULL_NAME and begin < end:
            if not header.segment_header(name).is_file():
                raise RecordError(f"segment {name!r} is missing. Put it beside the header.")
            segment = read_header(header.segment_header(name))
            columns = _columns(segment, options)
            if segment.fs != header.fs or _samples_per_frame(segment, columns) != 1:
                raise RecordError(f"segment {name} has another sampling rate. Read it on its own.")
            leads |= dict.fromkeys(columns)
            parts.append((origin + begin - first, segment, begin, end))
        origin += length
    if not leads:
        raise NoSignal("no segment holds a signal here. Choose another --start.")
    options.window(len(leads), origin, fs)
    signal = np.full((len(leads), stop - first), np.nan, np.float32)
    rows = dict(zip(leads, signal, strict=True))
    for place, segment, begin, end in parts:
        window = ReadOptions(
            options.name, fs, options.units, options.leads, begin / fs, (end - begin) / fs
        )
        part = read_wfdb(segment, window)
        options.warnings += part.warnings
        for lead, values in zip(part.leads, part.signal, strict=True):
            rows[lead][place : place + len(values)] = values
    warnings = tuple(dict.fromkeys(options.warnings))
    age, sex = stated_in(header.comments + parts[0][1].comments)
    return Record(signal, tuple(leads), fs, options.name, warnings, age, sex)
