"""One ECG from a file of arrays, with the rate, names, units, age and sex saved beside it."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from mi_dl.errors import RecordError
from mi_dl.records.demographics import Person, parse_age, parse_sex
from mi_dl.records.formats.array_layout import Stored, is_numeric, long_axes, plain_name
from mi_dl.records.formats.variables import Array, Key, Variables
from mi_dl.records.lead_spelling import canonical_lead
from mi_dl.records.limits import MAX_CHANNELS, MAX_STACK
from mi_dl.records.read_options import ReadOptions
from mi_dl.records.record import Record

_RATE_NAMES = ("fs", "sfreq", "srate", "samplingrate", "samplerate", "samplingfrequency")
_LEAD_NAMES = ("leads", "leadnames", "labels", "channels", "channelnames", "signame", "block0items")
_UNIT_NAMES = ("units", "unit")
_SCALE_NAMES = ("gain", "adcgain", "scale", "scalefactor")
_HEADER_NAMES = ("header", "hdr", "info", "meta", "metadata", "patient")
_BLOCK_VALUES = 1 << 22
_MAX_NOTE_BYTES = 1 << 26

# Gives samples `first` to `stop` of every channel.
_Reader = Callable[[int, int], "list[np.ndarray] | np.ndarray"]


class Notes:
    """What a file says beside its samples. Each array is read when first needed, and kept."""

    def __init__(self, variables: Variables) -> None:
        self._arrays = variables.arrays
        self._values: dict[Key, np.ndarray] = {}
        self._keys: dict[tuple[Key, str], Key] = {}
        for key in sorted(filter(None, self._arrays), key=len):
            self._keys.setdefault((key[:-1], plain_name(key[-1])), key)
            if len(key) > 1 and plain_name(key[-2]) in _HEADER_NAMES:
                self._keys.setdefault((key[:-2], plain_name(key[-1])), key)

    def near(self, place: Key, names: tuple[str, ...]) -> Iterator[np.ndarray]:
        """The values under any of `names`, flat, from `place` outwards."""
        for depth in range(len(place), -1, -1):
            for name in names:
                if (key := self._keys.get((place[:depth], name))) and key != place:
                    yield self._value(key)

    def _value(self, key: Key) -> np.ndarray:
        if key not in self._values:
            array = self._arrays[key]
            size = math.prod(array.shape)
            is_small = size <= MAX_STACK and size * array.dtype.itemsize <= _MAX_NOTE_BYTES
            value = np.asarray(array[()] if is_small else []).ravel()
            if value.dtype.kind == "S":
                value = np.char.decode(value, "utf-8", "replace")
            self._values[key] = value
        return self._values[key]


def read_ecg(
    variables: Variables, notes: Notes, stored: Stored, index: int, options: ReadOptions
) -> Record:
    """Read ECG `index` of those at `stored`."""

    def own(names: tuple[str, ...]) -> list[object]:
        """One value for the whole file, or one for each ECG of the stack."""
        fitting = (v for v in notes.near(stored.key, names) if len(v) in (1, stored.size))
        return [value[index % len(value)].item() for value in fitting if value.dtype.kind in "iufU"]

    def texts(names: tuple[str, ...]) -> list[list[str]]:
        return [v.tolist() for v in notes.near(stored.key, names) if v.dtype.kind == "U"]

    labels, length, read = _channels(variables, stored, index)
    if not any(labels):
        labels = _lead_names(texts(_LEAD_NAMES), len(labels), stored) or labels
    units = next(iter(texts(_UNIT_NAMES)), [])
    if len(units) == stored.size != len(labels):
        units = [units[index]]
    units = units if len(units) > 1 else (units or [""]) * len(labels)
    if len(units) != len(labels):
        raise _misfit(len(labels))
    fs = next((float(rate) for rate in own(_RATE_NAMES) if isinstance(rate, int | float)), None)
    if fs is None and options.fs is None and options.leads is None and not any(labels):
        raise RecordError(
            "a bare array states neither its sampling rate nor its leads. Pass --fs (Hz), and name "
            f"its {len(labels)} channels with --leads, such as --leads I,II,V1. If it came with "
            "a .hea or .info file, put that beside it instead."
        )
    columns = options.columns(labels, units)
    fs = options.rate(fs)
    first, stop = options.window(len(columns), length, fs)
    signal = np.empty((len(columns), stop - first), np.float32)
    step = _BLOCK_VALUES // len(labels)
    for begin in range(first, stop, step):
        block = read(begin, min(begin + step, stop))
        for row, channel in zip(signal, columns.values(), strict=True):
            row[begin - first : begin - first + step] = block[channel]

    scales = notes.near(stored.key, _SCALE_NAMES)
    if any(is_numeric(scale.dtype) and (scale != 1).any() for scale in scales):
        options.warnings.append(
            "The file holds a gain or scale, which is not applied. Check that the samples are "
            "voltages already."
        )
    person = Person(
        next(map(parse_age, own(("age", "patientage"))), None),
        next(map(parse_sex, own(("sex", "gender", "patientsex"))), None),
    )
    return options.record(signal, list(columns), [units[i] for i in columns.values()], fs, person)


def _misfit(count: int) -> RecordError:
    return RecordError(
        f"the file's lead names or units do not fit its {count} channels. Correct them."
    )


def _lead_names(lists: list[list[str]], count: int, stored: Stored) -> list[str]:
    for names in lists:
        if len(names) == 1 < count:  # as in "I,II,V1"
            names = names[0].split("," if "," in names[0] else None)
        # Other 'labels' are diagnoses.
        if any(map(canonical_lead, names[:MAX_CHANNELS])):
            if len(names) != count:
                raise _misfit(count)
            return names
    return []


def _channels(variables: Variables, stored: Stored, index: int) -> tuple[list[str], int, _Reader]:
    """A label or '' for each channel, their length, and the way to read them."""
    if stored.leads:
        vectors = [variables.arrays[(*stored.key, name)] for name in stored.leads]
        lengths = {math.prod(vector.shape) for vector in vectors}
        if len(lengths) > 1:
            raise RecordError("the leads differ in length. Save them at one rate and length.")
        readers = [_matrix(vector, None, 0)[2] for vector in vectors]
        return list(stored.leads), lengths.pop(), lambda a, b: [read(a, b)[0] for read in readers]
    array = variables.arrays.get(stored.key, np.empty(0))
    if not math.prod(array.shape):
        raise RecordError("there are no samples here, or leads of unequal length. Save it again.")
    if array.dtype.names and len(array.shape) == 1:
        fields = [name for name in array.dtype.names if is_numeric(array.dtype[name])]

        def read_fields(first: int, stop: int) -> list[np.ndarray]:
            rows = array[(slice(first, stop),)]
            return [rows[name] for name in fields]

        return fields, array.shape[0], read_fields
    return _matrix(array, stored.axis, index)


def _matrix(array: Array, stack_axis: int | None, index: int) -> tuple[list[str], int, _Reader]:
    axes = [axis for axis in long_axes(array) if axis != stack_axis]
    sizes = [array.shape[axis] for axis in axes]
    count = min(sizes) if len(sizes) > 1 else 1
    if not is_numeric(array.dtype) or len(axes) not in (1, 2) or not 0 < count <= MAX_CHANNELS:
        raise RecordError(
            f"an array of {array.dtype.name} with shape {array.shape} is not one recording. Save "
            "real numbers as (leads, time) or (time, leads)."
        )
    time_axis = axes[-1] if sizes[-1] >= sizes[0] else axes[0]

    def read(first: int, stop: int) -> np.ndarray:
        where: dict[int | None, int | slice] = {axis: slice(None) for axis in axes}
        where |= {stack_axis: index, time_axis: slice(first, stop)}
        block = array[tuple(where.get(axis, 0) for axis in range(len(array.shape)))]
        return np.atleast_2d(block if time_axis == axes[-1] else block.T)

    return [""] * count, array.shape[time_axis], read
