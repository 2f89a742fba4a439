"""The labels, patients and columns that come with arrays, as the cells that a table would hold."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from mi_dl.datasets.diagnoses import ambiguity_notes, read_diagnosis
from mi_dl.datasets.patient_ids import fault_in
from mi_dl.datasets.table_settings import Wanted
from mi_dl.errors import DataError, UsageError
from mi_dl.records.demographics import Person, parse_age, parse_sex
from mi_dl.records.record import Record
from mi_dl.targets.cells import NO_CLASS, find_cell, is_blank
from mi_dl.targets.infarction import MI, SITE, Diagnosis

# The keys under which a mapping gives the label of MI.
_MI_KEYS = ("label", MI.name)
Row = dict[str, str]


def is_table(values: Any) -> bool:
    """A mapping of columns, or a DataFrame."""
    return isinstance(values, Mapping) or hasattr(values, "columns")


def headings_of(table: Any) -> list[Any]:
    return list(table if isinstance(table, Mapping) else table.columns)


def implied_targets(labels: Any) -> list[str]:
    """Where the settings name none, each column of a table of labels is a target."""
    names = [MI.name if name in _MI_KEYS else str(name) for name in headings_of(labels)]
    if MI.name in names:
        return [MI.name, SITE, *(name for name in names if name not in (MI.name, SITE))]
    return names


def _text(name: str, index: int, value: Any) -> str:
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    if isinstance(value, bytes):  # as h5py gives text
        try:
            return value.decode().strip("\0").strip()
        except UnicodeDecodeError:
            raise DataError(f"{name}[{index}] is {value!r}, not UTF-8. Decode it first.") from None
    if isinstance(value, list | tuple | set | np.ndarray):
        if not all(isinstance(one, str | bytes) for one in value):
            raise DataError(
                f"{name}[{index}] is {value!r}. Give one value, or the names of its classes. For a "
                "matrix of 0 and 1, give each class a column, and list those in the target."
            )
        return "+".join(sorted(_text(name, index, one) for one in value)) or NO_CLASS
    whole_number = isinstance(value, float) and value.is_integer()
    return "" if value is None else str(int(value) if whole_number else value).strip()


def _items(name: str, values: Any, count: int) -> list[Any]:
    """By position, whatever index a pandas column has."""
    try:
        items = values.tolist() if hasattr(values, "tolist") else list(values)
        found = len(items)
    except TypeError:
        found = 0
    if found != count or isinstance(values, str | bytes):
        raise UsageError(
            f"{name} must have one item for each of the {count} recordings, not {found}."
        )
    return items


def _cells(name: str, values: Any, count: int) -> list[str]:
    return [_text(name, index, value) for index, value in enumerate(_items(name, values, count))]


def _table(name: str, table: Any, count: int) -> dict[str, list[str]]:
    if not is_table(table):
        raise UsageError(f"{name} must be a mapping or a DataFrame, not a {type(table).__name__}.")
    return {str(key): _cells(f"{name}[{key!r}]", table[key], count) for key in headings_of(table)}


def rows_of(labels: Any, columns: Any, wanted: Wanted, count: int) -> list[Row]:
    """Plain `labels` are those of MI, or without that of the first target."""
    if not (wanted.diagnosis or wanted.targets):
        table = {}
    elif is_table(labels):
        table = _table("labels", labels, count)
    else:
        heading = _MI_KEYS[0] if wanted.diagnosis else wanted.targets[0]
        table = {heading: _cells("labels", labels, count)}
    further = {} if columns is None else _table("columns", columns, count)
    if twice := table.keys() & further.keys():
        raise UsageError(f"labels and columns both give {min(twice)!r}. Keep one.")
    table |= further
    return [{name: cells[index] for name, cells in table.items()} for index in range(count)]


def _label(row: Row) -> str:
    return next((row[key] for key in _MI_KEYS if key in row), "")


def diagnoses_of(rows: list[Row], wanted: Wanted) -> list[Diagnosis | None]:
    # A cohort has few labels, and looking one up is slow.
    read, diagnoses = cache(read_diagnosis), list[Diagnosis | None]()
    for index, row in enumerate(rows):
        label, site = _label(row), "" if SITE in wanted.columns else row.get(SITE, "")
        unknown = is_blank(label) or label.lower() == NO_CLASS
        if unknown and wanted.diagnosis and not wanted.targets:
            raise DataError(f"labels[{index}] is empty. Give one value, or leave the record out.")
        try:
            known = wanted.diagnosis and not unknown
            no_site = is_blank(site) or site.lower() == NO_CLASS
            diagnoses.append(read(label, "" if no_site else site) if known else None)
        except DataError as error:
            raise DataError(f"labels[{index}]: {error}") from None
    return diagnoses


def person_in(row: Row, record: Record) -> Person:
    """The columns age and sex come before what the Record says, as a manifest's do."""
    age = parse_age(find_cell(row, "age")) or parse_age(record.age)
    return Person(age, parse_sex(find_cell(row, "sex")) or parse_sex(record.sex))


def notes_on(rows: list[Row], wanted: Wanted) -> list[str]:
    return ambiguity_notes(set(map(_label, rows))) if wanted.diagnosis else []


def _check_not_rounded(patients: Any, count: int) -> None:
    values = np.asarray(patients) if hasattr(patients, "dtype") else None
    digits = np.finfo(values.dtype if values is not None and values.dtype.kind == "f" else float)
    for index, value in enumerate(_items("patients", patients, count)):
        if isinstance(value, float) and 2 ** (digits.nmant + 1) <= abs(value) < np.inf:
            raise DataError(
                f"patients[{index}] is {value!r}, which {digits.dtype} has rounded, so different "
                "patients may now share one. Read the identifiers as text or as integers."
            )


def patients_of(patients: Any, count: int) -> list[str]:
    if patients is None:
        raise UsageError(
            "patients is needed, so that nobody is on two sides of the split. If each recording "
            f"is of another person, pass patients=range({count})."
        )
    _check_not_rounded(patients, count)
    names, spellings = _cells("patients", patients, count), dict[str, str]()
    for index, patient in enumerate(names):
        if fault := fault_in(patient):
            raise DataError(f"patients[{index}]: {fault}")
        if (first := spellings.setdefault(patient.casefold(), patient)) != patient:
            raise DataError(
                f"patients[{index}] is {patient!r}, and an earlier one {first!r}. Spell one "
                "patient one way, and two patients differently."
            )
    return names


def folds_of(folds: Any, count: int) -> list[int | None]:
    if folds is None:
        return [None] * count
    cells = _cells("folds", folds, count)
    for index, cell in enumerate(cells):
        if not cell.isdecimal():
            raise DataError(f"folds[{index}] is {cell!r}. Give a whole number of 0 or more.")
    return [int(cell) for cell in cells]
