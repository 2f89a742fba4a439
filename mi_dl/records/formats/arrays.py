"""One ECG from a file of arrays, with the rate, names, units, age and sex saved beside it."""

import math
from collections.abc import Callable

import numpy as np

from mi_dl.errors import RecordError
from mi_dl.records.demographics import Person, parse_age, parse_sex
from mi_dl.records.formats.array_layout import Stored, is_numeric, long_axes
from mi_dl.records.formats.array_notes import Notes
from mi_dl.records.formats.array_rates import stated_rate
from mi_dl.records.formats.scaled_beats import PROBED_BEATS, may_be_one_beat, refuse_scaled_beats
from mi_dl.records.formats.variables import Array, Variables
from mi_dl.records.lead_spelling import canonical_lead
from mi_dl.records.limits import MAX_CHANNELS
from mi_dl.records.read_options import ReadOptions
from mi_dl.records.record import Record

_LEAD_NAMES = ("leads", "leadnames", "labels", "channels", "channelnames", "signame", "block0items")
_UNIT_NAMES = ("units", "unit")
_SCALE_NAMES = ("gain", "adcgain", "scale", "scalefactor")
_BLOCK_VALUES = 1 << 22

# Gives samples `first` to `stop` of every channel.
_Reader = Callable[[int, int], "list[np.ndarray] | np.ndarray"]


def read_ecg(
    variables: Variables, notes: Notes, stored: Stored, index: int, options: ReadOptions
) -> Record:
    """Read ECG `index` of those at `stored`."""

    def near(names: tuple[str, ...]) -> list[np.ndarray]:
        return [note.values for note in notes.near(stored.key, names)]

    def own(names: tuple[str, ...]) -> list[object]:
        """One value for the whole file, or one for each ECG of the stack."""
        fitting = (v for v in near(names) if len(v) in (1, stored.size))
        return [value[index % len(value)].item() for value in fitting if value.dtype.kind in "iufU"]

    def texts(names: tuple[str, ...]) -> list[list[str]]:
        return [v.tolist() for v in near(names) if v.dtype.kind == "U"]

    labels, length, read = _channels(variables, stored, index)
    if not any(labels):
        labels = _lead_names(texts(_LEAD_NAMES), len(labels), stored) or labels
    units = next(iter(texts(_UNIT_NAMES)), [])
    if len(units) == stored.size != len(labels):
        units = [units[index]]
    units = units if len(units) > 1 else (units or [""]) * len(labels)
    if len(units) != len(labels):
        raise _misfit(len(labels))
    fs = stated_rate(notes, stored, index, length, options.fs)
    if not stored.leads:
        _check_for_beats(variables.arrays[stored.key], fs or options.fs)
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

    scales = near(_SCALE_NAMES)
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


def _check_for_beats(array: Array, fs: float | None) -> None:
    axes = long_axes(array)
    if len(axes) > 2 or array.dtype.names or not may_be_one_beat(array.shape[axes[-1]], fs):
        return
    where = {axes[0]: slice(PROBED_BEATS), axes[-1]: slice(None)}
    rows = array[tuple(where.get(axis, 0) for axis in range(len(array.shape)))]
    refuse_scaled_beats(np.atleast_2d(np.asarray(rows, float)))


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
