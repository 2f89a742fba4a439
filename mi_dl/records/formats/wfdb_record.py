"""WFDB records: a header and its signal files, or the segments it joins."""

from collections.abc import Collection, Iterable, Iterator

import numpy as np

from mi_dl.errors import RecordError
from mi_dl.records.demographics import stated_in
from mi_dl.records.formats.wfdb_checksums import Tally
from mi_dl.records.formats.wfdb_header import Header, read_header
from mi_dl.records.formats.wfdb_signal import SignalFile, missing_value
from mi_dl.records.leads import FRANK_LEADS, lead_list
from mi_dl.records.read_options import ReadOptions
from mi_dl.records.record import Record
from mi_dl.records.units import NoSignal

_BLOCK_VALUES = 1 << 22
_PROBE_FRAMES = 2000
_NULL_NAME = "~"


def read_wfdb(header: Header, options: ReadOptions) -> Record:
    if header.segments:
        return _read_segments(header, options)
    columns = _columns(header, options)
    files = _signal_files(header, columns, options)
    per_frame = _samples_per_frame(header, columns)
    fs = options.rate(None if header.fs is None else header.fs * per_frame)
    _check_surplus(header, files)
    frames = _frames(header, files)
    first, stop = options.window(len(columns), frames * per_frame, fs)
    _report_length(header, files, frames, per_frame, fs, options)
    signal = np.empty((len(columns), stop - first), np.float32)
    rows = dict(zip(columns.values(), signal, strict=True))
    for file, indices in files.items():
        leads = {place: rows[index] for place, index in enumerate(indices) if index in rows}
        tally = _fill(leads, file, frames, first, stop)
        # The checksums are those of the stated length.
        if header.length != frames:
            continue
        if stop - first == frames * per_frame:
            tally.verify()
        elif tally.exceeds_extremes(frames):
            # Only the whole file can show that the header's numbers are no true checksums.
            _tally_whole(file, list(leads), frames).verify()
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


def _frames(header: Header, files: Collection[SignalFile]) -> int:
    """How many to read: the whole ones that are there, unless checksums vouch for fewer."""
    sized = [(file.frames, file) for file in files if file.frames is not None]
    if not sized:
        return header.length or 0
    held, shortest = min(sized, key=lambda pair: pair[0])
    if held == 0:
        raise RecordError(
            f"{shortest.path.name} is truncated: it holds no whole sample. Copy or download it "
            "again."
        )
    if header.length is None or header.length == held:
        return held
    has_checksums = any(channel.checksum for file in files for channel in file.channels)
    if held > header.length and (has_checksums or len(sized) < len(files)):
        return header.length
    for frames, file in sized:
        _check_channel_count(file, frames, header.length)
    return held


def _check_channel_count(file: SignalFile, frames: int, stated: int) -> None:
    """A size that is off may also mean the stated length of another number of channels."""
    announced = len(file.channels)
    other = round(frames * announced / stated)
    fits = other > 0 and other * stated // announced == frames
    if not fits or other == announced or any(c.per_frame > 1 for c in file.channels):
        return
    values = np.array(file.read(0, min(frames, _PROBE_FRAMES), frames), float).T.ravel()
    if len(values) <= max(announced, other):
        return
    # A sample is nearest to the next one of its own channel.
    steps = [np.abs(values[count:] - values[:-count]).mean() for count in (announced, other)]
    if steps[1] < steps[0]:
        raise RecordError(
            f"the header announces {announced} signals in {file.path.name}, which has the size "
            f"and the look of {other}. Copy or download both again, or correct the header."
        )


def _report_length(
    header: Header,
    files: Collection[SignalFile],
    frames: int,
    per_frame: int,
    fs: float,
    options: ReadOptions,
) -> None:
    options.compare_length((header.length or frames) * per_frame, frames * per_frame, fs)
    # Writers pad the last block, which is no news.
    unread = (min(file.frames or frames for file in files) - frames) * per_frame / fs
    if unread >= 1:
        options.warnings.append(
            f"Not the stated length: the signal file holds {unread:.9g} s more than the header "
            "and its checksums cover. To use them, remove the length from the header's first line."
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


def _blocks(
    file: SignalFile, places: list[int], frames: int, first: int, stop: int
) -> Iterator[np.ndarray]:
    """The stored integers of the channels at `places`, from sample `first` to `stop`."""
    per_frame = file.channels[places[0]].per_frame
    step = max(_BLOCK_VALUES // sum(channel.per_frame for channel in file.channels), 1)
    last_frame = -(-stop // per_frame)
    for frame in range(first // per_frame, last_frame, step):
        stored = file.read(frame, min(frame + step, last_frame), frames)
        origin = frame * per_frame
        digital = np.array([stored[place] for place in places])
        yield digital[:, max(first - origin, 0) : stop - origin]


def _fill(
    rows: dict[int, np.ndarray], file: SignalFile, frames: int, first: int, stop: int
) -> Tally:
    """Decode samples `first` to `stop` into `rows`, whose keys are places in the file."""
    places = list(rows)
    leads = [file.channels[place] for place in places]
    baselines = np.array([[lead.baseline] for lead in leads], np.float32)
    gains = np.array([[lead.gain] for lead in leads], np.float32)
    tally = Tally(file, places)
    begin = 0
    for digital in _blocks(file, places, frames, first, stop):
        tally.add(digital)
        physical = (digital.astype(np.float32) - baselines) / gains
        physical[digital == missing_value(leads[0])] = np.nan
        for row, values in zip(rows.values(), physical, strict=True):
            row[begin : begin + len(values)] = values
        begin += digital.shape[1]
    return tally


def _tally_whole(file: SignalFile, places: list[int], frames: int) -> Tally:
    tally = Tally(file, places)
    for digital in _blocks(file, places, frames, 0, frames * file.channels[places[0]].per_frame):
        tally.add(digital)
    return tally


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
            held = _frames(segment, _signal_files(segment, columns, options))
            if begin < held:  # what a segment lacks is a gap
                leads |= dict.fromkeys(columns)
                parts.append((origin + begin - first, segment, begin, min(end, held)))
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
