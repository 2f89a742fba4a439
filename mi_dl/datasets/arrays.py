"""A cohort of recordings that the caller holds: an array, a memory map or a list."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from mi_dl.datasets.array_columns import (
    diagnoses_of,
    folds_of,
    notes_on,
    patients_of,
    person_in,
    rows_of,
)
from mi_dl.datasets.cohort import Cohort, Entry, person_groups
from mi_dl.datasets.table_settings import MI_ALONE, Wanted
from mi_dl.errors import DataError, RecordError, UsageError
from mi_dl.records.record import Record
from mi_dl.records.validation import validated


class _Mapped:
    """An array that is mapped from a file. Another process is sent only where it lies."""

    def __init__(self, array: np.ndarray, whole: Any) -> None:
        self.array, self._whole = array, whole

    def __reduce__(self) -> tuple[Any, ...]:
        array, whole = self.array, self._whole
        offset = whole.offset + array.ctypes.data - whole.ctypes.data
        return _map_again, (str(whole.filename), array.shape, array.dtype, offset, array.strides)


def _map_again(file: str, shape: Any, dtype: np.dtype, offset: int, strides: Any) -> _Mapped:
    whole = np.memmap(file, np.uint8, "r")
    return _Mapped(np.ndarray(shape, dtype, whole, offset, strides), whole)


def _as_mapped(array: np.ndarray) -> _Mapped | None:
    whole: Any = array
    while isinstance(whole.base, np.ndarray):
        whole = whole.base
    # What was changed in a copy-on-write map is not in its file.
    if isinstance(whole, np.memmap) and whole.mode != "c" and Path(whole.filename or "").is_file():
        return None if np.ma.isMaskedArray(array) else _Mapped(array, whole)
    return None


@dataclass(frozen=True, eq=False)
class _Held:
    """`record` has its samples, unless they are `stack.array[index]`."""

    record: Record
    stack: _Mapped | None = None
    index: int = 0

    def read(self) -> Record:
        if self.stack is None:
            return validated(self.record)
        return validated(replace(self.record, signal=self.stack.array[self.index]))

    def digest(self) -> str:
        try:
            record = self.read()
        except RecordError as error:  # preparation skips such a record and lists the cause
            return hashlib.sha256(str(error).encode()).hexdigest()
        about = record.leads, record.fs, record.fs_stated, record.warnings
        digest = hashlib.sha256(repr(about).encode())
        digest.update(record.signal.data)
        return digest.hexdigest()


def _check_shape(name: str, signal: Any, leads: tuple[str, ...]) -> None:
    if signal.ndim != 2 or len(signal) != len(leads):
        swapped = signal.ndim == 2 and signal.shape[1] == len(leads)
        advice = "Swap the last two axes." if swapped else "Name each lead, in order."
        raise UsageError(
            f"{name} has the shape {signal.shape}, but must be (leads, time) with the "
            f"{len(leads)} leads that are named. {advice}"
        )


def _without_torch(values: Any) -> Any:
    """A tensor as an array, wherever it is. NumPy has no bfloat16, so that alone is copied."""
    if not hasattr(values, "detach"):
        return values
    return (values.float() if "bfloat16" in str(values.dtype) else values).numpy(force=True)


def _held(signals: Any, fs: float | None, leads: Sequence[str] | None) -> list[_Held]:
    signals = _without_torch(signals)
    if not isinstance(signals, np.ndarray | list | tuple):
        raise UsageError(
            f"signals must be an array or a list, not a {type(signals).__name__}. To keep them on "
            "disk, use numpy.load(file, mmap_mode='r')."
        )
    names = () if leads is None else tuple(leads.split(",") if isinstance(leads, str) else leads)
    stack = _as_mapped(signals) if isinstance(signals, np.ndarray) else None
    held = []
    for index, signal in enumerate(signals):
        name = f"signals[{index}]"
        if isinstance(signal, Record):
            own = name if signal.name == Record.name else f"{name} ({signal.name})"
            held.append(_Held(replace(signal, name=own)))
            continue
        if not (isinstance(fs, Real) and names):
            raise UsageError("Arrays need their rate and the names of their leads: fs=, leads=.")
        signal = np.asanyarray(_without_torch(signal))
        _check_shape(name, signal, names)
        record = Record(np.empty(0) if stack else signal, names, fs, name)
        if index == 0:  # a wrong name or rate would be every record's
            try:
                validated(replace(record, signal=signal[:, :1]), any_length=True)
            except RecordError as error:
                raise UsageError(str(error)) from None
        held.append(_Held(record, stack, index))
    if not held:
        raise DataError("signals is empty. Pass at least one recording.")
    return held


def cohort_of_arrays(
    signals: Any,
    labels: Any,
    patients: Any,
    fs: float | None,
    leads: Sequence[str] | None,
    folds: Any = None,
    columns: Any = None,
    wanted: Wanted = MI_ALONE,
) -> Cohort:
    """No sample is read or copied."""
    held = _held(signals, fs, leads)
    rows = rows_of(labels, columns, wanted, len(held))
    diagnoses = diagnoses_of(rows, wanted)
    owners, own_folds = patients_of(patients, len(held)), folds_of(folds, len(held))
    entries = []
    for index, one in enumerate(held):
        age, sex = person_in(rows[index], one.record)
        entry = Entry(
            source=one,
            name=one.record.name,
            patient=owners[index],
            diagnosis=diagnoses[index],
            columns=rows[index],
            fold=own_folds[index],
            groups=person_groups(age, sex),
            age=age,
            sex=sex,
        )
        entries.append(entry)
    return Cohort("arrays", "the arrays", tuple(entries), notes=tuple(notes_on(rows, wanted)))
