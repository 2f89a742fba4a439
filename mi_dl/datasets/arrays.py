"""A cohort of recordings that the caller holds: an array, a memory map or a list."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from mi_dl.datasets.cohort import Cohort, Entry, age_group
from mi_dl.datasets.manifest import BLANKS, read_diagnosis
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


def _column(name: str, values: Any, count: int) -> list[Any]:
    """By position, whatever index a pandas column has."""
    try:
        items = values.tolist() if hasattr(values, "tolist") else list(values)
        found = len(items)
    except TypeError:
        found = 0
    if found != count or isinstance(values, str):
        raise UsageError(
            f"{name} must have one item for each of the {count} recordings, not {found}."
        )
    return [item.item() if getattr(item, "ndim", None) == 0 else item for item in items]


def _text(name: str, index: int, value: Any) -> str:
    whole_number = isinstance(value, float) and value.is_integer()
    text = str(int(value) if whole_number else value).strip()
    if text.lower() in (*BLANKS, "<na>") or isinstance(value, list | tuple):
        raise DataError(f"{name}[{index}] is {value!r}. Give one value, or leave the record out.")
    return text


def _check_shape(name: str, signal: Any, leads: tuple[str, ...]) -> None:
    if signal.ndim != 2 or len(signal) != len(leads):
        swapped = signal.ndim == 2 and signal.shape[1] == len(leads)
        advice = "Swap the last two axes." if swapped else "Name each lead, in order."
        raise UsageError(
            f"{name} has the shape {signal.shape}, but must be (leads, time) with the "
            f"{len(leads)} leads that are named. {advice}"
        )


def _held(signals: Any, fs: float | None, leads: Sequence[str] | None) -> list[_Held]:
    if hasattr(signals, "numpy"):
        signals = signals.numpy(force=True)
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
        signal = np.asanyarray(signal)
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


def _diagnosis(index: int, label: Any) -> tuple[bool, bool, tuple[str, ...]]:
    text = _text("labels", index, label)
    try:
        return read_diagnosis("MI", text) if "+" in text[1:-1] else read_diagnosis(text, "")
    except DataError as error:
        raise DataError(f"labels[{index}]: {error}") from None


def _fold(index: int, value: Any) -> int:
    if not (text := _text("folds", index, value)).isdecimal():
        raise DataError(f"folds[{index}] is {value!r}. Give a whole number of 0 or more.")
    return int(text)


def cohort_of_arrays(
    signals: Any,
    labels: Any,
    patients: Any,
    fs: float | None,
    leads: Sequence[str] | None,
    folds: Any = None,
) -> Cohort:
    """No sample is read or copied."""
    held = _held(signals, fs, leads)
    labels, patients = (
        _column("labels", labels, len(held)),
        _column("patients", patients, len(held)),
    )
    folds = None if folds is None else _column("folds", folds, len(held))
    # A cohort has few labels, and looking one up is slow.
    diagnoses: dict[str, tuple[bool, bool, tuple[str, ...]]] = {}
    spellings: dict[str, str] = {}
    entries = []
    for index, (one, label) in enumerate(zip(held, labels, strict=True)):
        if repr(label) not in diagnoses:
            diagnoses[repr(label)] = _diagnosis(index, label)
        mi, healthy, sites = diagnoses[repr(label)]
        patient = _text("patients", index, patients[index])
        if (first := spellings.setdefault(patient.casefold(), patient)) != patient:
            raise DataError(
                f"patients[{index}] is {patient!r}, and an earlier one {first!r}. Spell one "
                "patient one way, and two patients differently."
            )
        age, sex = one.record.age, one.record.sex
        groups = {"sex": sex, "age": age_group(age) if isinstance(age, Real) else None}
        entry = Entry(
            source=one,
            name=one.record.name,
            patient=patient,
            mi=mi,
            site=sites[0] if len(sites) == 1 else None,
            sites=sites,
            healthy=healthy,
            fold=None if folds is None else _fold(index, folds[index]),
            groups={name: group for name, group in groups.items() if group},
        )
        entries.append(entry)
    return Cohort("arrays", "the arrays", tuple(entries))
