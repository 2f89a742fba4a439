"""Which of a file's arrays are ECGs, and which of their axes is which."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mi_dl.errors import RecordError
from mi_dl.records.formats.variables import Array, Key, Variables
from mi_dl.records.lead_spelling import canonical_lead, is_other_ecg
from mi_dl.records.leads import FRANK_LEADS
from mi_dl.records.limits import MAX_CHANNELS, MAX_STACK

_SIGNAL_NAME = re.compile(r"(?:ecg|ekg)?(?:|signal|data|tracing|waveform|rhythm|val|x)s?")
_OTHER_NAME = re.compile(r"(?:label|target|annotation|feature|time|t|age|y)s?(?:train|val|test)?")
_MAX_STACKED_CHANNELS = 32
_USUAL_LEAD_COUNTS = (3, 8, 15, 12)  # the later, the likelier


class Stored(NamedTuple):
    """`size` ECGs along `axis` of the array at `key`, or one ECG if there is no such axis.

    With `leads`, `key` is a group that holds a vector under each of these names.
    """

    key: Key
    axis: int | None = None
    size: int = 1
    leads: tuple[str, ...] = ()


def plain_name(name: str) -> str:
    return re.sub(r"[_ -]", "", name.lower())


def is_numeric(dtype: np.dtype) -> bool:
    return dtype.kind in "iuf"


def long_axes(array: Array) -> list[int]:
    return [axis for axis, size in enumerate(array.shape) if size != 1]


def find_ecgs(variables: Variables, within: Key) -> list[Stored]:
    """The ECGs among `variables`, which lie at or below `within`, in the order of their names."""
    arrays = variables.arrays
    if within in arrays:
        return [_stored(within, variables)]
    long = [key for key, array in arrays.items() if _may_be_samples(array)]
    likely = [key for key in long if not _OTHER_NAME.fullmatch(plain_name(key[-1]))]
    # A matrix called y is the signal unless something else can be.
    if not any(_is_matrix(arrays[key]) for key in likely):
        likely = long
    # What a workspace has at its top comes before anything in its structs.
    top: list[Key] = [key for key in long if len(key) == 1 and variables.from_matlab]
    if len(top) == 1 and (top[0] == ("y",) or not _OTHER_NAME.fullmatch(plain_name(top[0][0]))):
        likely = top
    levels = [[key for key in likely if len(key) == n] for n in sorted(set(map(len, likely)))]
    found = next(filter(None, (_in_level(keys, variables) for keys in levels)), [])
    if not found and levels and len({key[:-1] for key in levels[0]}) == len(levels[0]):
        found = [Stored(key) for key in levels[0]]  # vectors, each alone in its group
    if not found:
        raise _not_one_matrix([arrays[key] for key in likely])
    if len(found) > 1:
        found += _holes(found, variables, len(within))
    if sum(stored.size for stored in found) > MAX_STACK:
        raise _too_many()
    return sorted(found, key=lambda stored: [_natural(name) for name in stored.key])


def _holes(found: list[Stored], variables: Variables, depth: int) -> list[Stored]:
    """The cells or rows without an ECG. They are refused in turn, so that no position shifts."""
    taken = {stored.key[:end] for stored in found for end in range(depth, len(stored.key) + 1)}
    lists = ((key, length) for key, length in variables.lengths.items() if key in taken)
    members = ((*key, str(index)) for key, length in lists for index in range(length))
    return [Stored(key) for key in members if key not in taken]


def _natural(name: str) -> str:
    """Sorts ecg2 before ecg10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), name)


def _may_be_samples(array: Array) -> bool:
    is_table = bool(array.dtype.names) and len(array.shape) == 1
    width = len(array.dtype.names or [""])
    return (is_table or is_numeric(array.dtype)) and math.prod(array.shape) * width > MAX_CHANNELS


def _is_matrix(array: Array) -> bool:
    return len(long_axes(array)) > 1 or bool(array.dtype.names)


def _in_level(keys: list[Key], variables: Variables) -> list[Stored]:
    groups: dict[Key, list[Key]] = {}
    for key in keys:
        groups.setdefault(key[:-1], []).append(key)
    return [stored for group in groups.values() for stored in _in_group(group, variables)]


def _in_group(keys: list[Key], variables: Variables) -> list[Stored]:
    arrays = variables.arrays
    # A vector beside a matrix is its time axis, or another channel that is no lead.
    matrices = [key for key in keys if _is_matrix(arrays[key])]
    leads = {key[-1]: lead for key in matrices or keys if (lead := canonical_lead(key[-1]))}
    is_ecg = len(leads) > 2 or (len(leads) == 2 and not set(leads.values()) <= set(FRANK_LEADS))
    if is_ecg and matrices:
        raise _not_one_matrix([arrays[key] for key in matrices])
    if leads and not matrices:
        # Channels such as MLII go with the leads, to be named in a warning or with --leads.
        size = math.prod(arrays[(*keys[0][:-1], next(iter(leads)))].shape)
        others = [
            key[-1]
            for key in keys
            if is_other_ecg(key[-1])
            and not _SIGNAL_NAME.fullmatch(plain_name(key[-1]))
            and math.prod(arrays[key].shape) == size
        ]
        if is_ecg or (others and not set(leads.values()) <= set(FRANK_LEADS)):
            return [Stored(keys[0][:-1], leads=(*leads, *others))]
    named = [key for key in matrices or keys if _SIGNAL_NAME.fullmatch(plain_name(key[-1]))]
    if len(matrices) == 1 or len(named) == 1:
        return [_stored(key, variables) for key in named or matrices]
    stacks = [key for key in matrices if len(long_axes(arrays[key])) == 3]
    if len(stacks) == 1 or _are_numbered(matrices):
        return [_stored(key, variables) for key in (stacks if len(stacks) == 1 else matrices)]
    if matrices:
        raise _not_one_matrix([arrays[key] for key in matrices])
    return []


def _are_numbered(keys: Iterable[Key]) -> bool:
    """Whether they are ecg1 and ecg2, rather than 'raw' and 'clean'."""
    return all(re.search(r"\d", key[-1]) for key in keys)


def _not_one_matrix(arrays: list[Array]) -> RecordError:
    # Their names may be those of patients.
    if not arrays:
        return RecordError(
            "one matrix of samples is expected, and it has none. Save the signal as a plain "
            "matrix of real numbers; pickled objects are never loaded."
        )
    shapes = ", ".join(str(array.shape) for array in arrays[:4])
    return RecordError(
        f"one matrix of samples is expected, and it has {len(arrays)} arrays, such as {shapes}. "
        "Name one as FILE#NAME, or save it in a file of its own."
    )


def _too_many() -> RecordError:
    return RecordError(f"more than the limit of {MAX_STACK:,} ECGs. Save them in several files.")


def _stored(key: Key, variables: Variables) -> Stored:
    array = variables.arrays[key]
    shape, axes = array.shape, long_axes(array)
    axis = None
    if len(axes) == 3 and is_numeric(array.dtype) and min(shape) > 0:
        axis = _stack_axis(array, axes, variables.from_matlab)
    elif len(shape) == 3 and len(axes) == 2 and 0 in axes and shape[0] > _MAX_STACKED_CHANNELS:
        # One lead each, unless this is one recording as (time, leads, 1).
        axis = 0 if shape[axes[1]] > _MAX_STACKED_CHANNELS else None
    if axis is not None and shape[axis] > MAX_STACK:
        raise _too_many()
    return Stored(key) if axis is None else Stored(key, axis, shape[axis])


def _stack_axis(array: Array, axes: list[int], from_matlab: bool) -> int:
    first, middle, last = (array.shape[axis] for axis in axes)
    # The number of leads if the ECGs lie along the first axis, and if along the last.
    leads = (min(middle, last), min(first, middle))
    fits = [
        count <= _MAX_STACKED_CHANNELS < length
        for count, length in zip(leads, (max(middle, last), max(first, middle)), strict=True)
    ]
    if all(fits) and from_matlab:
        if middle == leads[0] == leads[1]:
            roughness = _roughness(array, axes)
            fits = [roughness[1] < roughness[0] / 1.5, roughness[0] < roughness[1] / 1.5]
        else:
            ranks = [(0, *_USUAL_LEAD_COUNTS).index(n * (n in _USUAL_LEAD_COUNTS)) for n in leads]
            fits = [ranks[0] > ranks[1], ranks[1] > ranks[0]]
    if not any(fits):
        raise RecordError(
            f"in an array of shape {array.shape} it is not clear which axis counts the ECGs. Save "
            "it as (ECGs, leads, time)."
        )
    return axes[0] if fits[0] else axes[2]


def _roughness(array: Array, axes: list[int]) -> list[float]:
    """The mean step along the first axis and along the last. Along time it is far smaller."""
    index = [slice(64) if axis in axes else 0 for axis in range(len(array.shape))]
    corner = np.nan_to_num(np.asarray(array[tuple(index)], float), posinf=0, neginf=0)
    return [float(np.abs(np.diff(corner, axis=axis)).mean()) for axis in (0, 2)]
