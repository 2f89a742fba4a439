"""Who trains, validates and tests in each fold."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mi_dl.batches.drawn_splits import TEST, UNUSED, drawn_roles
from mi_dl.batches.given_splits import given_roles
from mi_dl.batches.strata import Strata
from mi_dl.config.settings import SplitSettings
from mi_dl.datasets.cohort import Entry
from mi_dl.datasets.copies import NO_COPIES, Copies
from mi_dl.errors import DataError
from mi_dl.evaluation.scores import patient_numbers
from mi_dl.targets.cells import class_key, is_blank


@dataclass(frozen=True, eq=False)
class Split:
    """`unit_roles` (folds, units) gives the role of each unit, `row_units` the unit of each row.

    `fingerprint` is equal for two runs that test on the same records in the same way.
    `withheld` are the entries that are unused in some fold, as their patient is in a later set.
    """

    by: str
    description: str
    unit_roles: np.ndarray
    row_units: np.ndarray
    fingerprint: str
    withheld: tuple[int, ...] = ()

    @property
    def folds(self) -> range:
        return range(1, len(self.unit_roles) + 1)

    def roles(self, fold: int) -> np.ndarray:
        return self.unit_roles[fold - 1][self.row_units]

    @property
    def warning(self) -> str | None:
        if self.by in ("patient", "fold"):
            return None
        return (
            f"Split by {self.by} (the papers' protocol): the same patients are in training and "
            "test, so the metrics say nothing about new patients."
        )


def _outranked(roles: np.ndarray, joined: Sequence[Entry]) -> np.ndarray:
    """(folds, entries) whose person has a later role elsewhere. So a test set stays as it is."""
    person = patient_numbers(joined)
    latest = np.full((person.max() + 1, len(roles)), UNUSED)
    np.maximum.at(latest, person, roles.T)
    return (roles != UNUSED) & (roles < latest[person].T)


def fingerprint_tests(
    entries: Sequence[Entry], strata: Strata, test_folds: np.ndarray, protocol: str = ""
) -> str:
    """A hash of which fold tests which labelled record; a `test_folds` of 0 stands for none."""
    rows = zip(entries, strata.keys(), test_folds.tolist(), strict=True)
    tested = sorted((entry.name, *labels, fold) for entry, labels, fold in rows if fold)
    return hashlib.sha256(repr((protocol, tested)).encode()).hexdigest()[:16]


def _split_by(entries: Sequence[Entry], settings: SplitSettings) -> str:
    by: str = settings.by
    if by == "auto":
        may_be_given = settings.scheme == "holdout" and not settings.groups
        by = "fold" if may_be_given and any(e.has_given_role for e in entries) else "patient"
    if by == "fold" and settings.scheme != "holdout":
        raise DataError(
            f"A split by fold has one test set. For {settings.scheme}, split by patient."
        )
    if by != "fold" and settings.names_folds:
        raise DataError(f"Lists of folds have no effect on a split by {by}. Use --split.by fold.")
    if by == "beat" and settings.scheme == "leave-one-out":
        raise DataError("Leave-one-out would train once for every beat. Use --split.by record.")
    return by


def _roles_by_group(entries: Sequence[Entry], column: str, settings: SplitSettings) -> np.ndarray:
    """(folds, entries). Groups are too few, and too mixed, to be stratified."""
    cells = [entry.cell(column) or "" for entry in entries]
    for entry, cell in zip(entries, cells, strict=True):
        if is_blank(cell):
            raise DataError(f"{entry.name} has no {column}, which split.groups needs. Fill it in.")
    names, group = np.unique(list(map(class_key, cells)), return_inverse=True)
    alike = Strata(np.zeros(len(names), int), np.full(len(names), ""))
    return drawn_roles(alike, f"values of {column}", settings)[:, group]


def make_split(
    entries: Sequence[Entry],
    strata: Strata,
    row_records: np.ndarray,
    block: int,
    settings: SplitSettings,
    copies: Copies = NO_COPIES,
) -> Split:
    """Split the samples, each of which belongs to the entry `row_records` names.

    Patients and records are assigned from all `entries`, readable or not, so that every method gets
    the same split. A split by beat keeps each `block` consecutive rows together; every other split
    keeps `copies` on one side.
    """
    by, joined = _split_by(entries, settings), copies.with_patients_joined(entries)
    scheme = f"{settings.k}-fold" if settings.scheme == "kfold" else settings.scheme
    description = f"{scheme}, seed {settings.seed}"
    if by == "beat":
        roles = drawn_roles(strata[row_records[::block]], "beats", settings)
        # Methods keep different beats, so the same records, scheme and seed count as the same.
        protocol = f"{description} {settings.test_fraction}"
        fingerprint = fingerprint_tests(entries, strata, np.ones(len(entries), int), protocol)
        return Split(by, description, roles, np.arange(len(row_records)) // block, fingerprint)

    if by == "fold":
        # Patients who have folds keep their own names, by which those folds are checked.
        pairs = zip(entries, joined, strict=True)
        named = [entry if entry.has_given_role else as_one for entry, as_one in pairs]
        roles, description = given_roles(named, strata, settings)
        roles = roles[None]
    elif settings.groups:
        roles = _roles_by_group(entries, settings.groups, settings)
        description += f", no {settings.groups} on two sides"
    else:
        keys = patient_numbers(joined) if by == "patient" else copies.originals(len(entries))
        unit = np.unique(keys, return_inverse=True)[1]
        roles = drawn_roles(strata.of_units(unit), f"{by}s", settings)[:, unit]
    outranked = _outranked(roles, joined) & (by != "record")
    roles[outranked] = UNUSED

    is_test = roles == TEST
    test_folds = (is_test.argmax(axis=0) + 1) * is_test.any(axis=0)
    fingerprint = fingerprint_tests(entries, strata, test_folds, "record" * (by == "record"))
    withheld = tuple(np.flatnonzero(outranked.any(axis=0)).tolist())
    return Split(by, description, roles, row_records, fingerprint, withheld)
