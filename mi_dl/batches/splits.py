"""Who trains, validates and tests in each fold: stratified by diagnosis and site, and seeded."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mi_dl.config.settings import SplitSettings
from mi_dl.datasets.cohort import Entry
from mi_dl.datasets.copies import NO_COPIES, Copies
from mi_dl.errors import DataError

UNUSED, TRAIN, VALIDATION, TEST = -1, 0, 1, 2
ROLE_NAMES = {TRAIN: "train", VALIDATION: "validation", TEST: "test"}
_CLASS_NAMES = {False: "control", True: "MI"}


@dataclass(frozen=True, eq=False)
class Split:
    """`unit_roles` (folds, units) gives the role of each unit, `row_units` the unit of each row.

    `fingerprint` is equal for two runs that test on the same records in the same way.
    `withheld` are the entries that are unused because a fold would separate them from a copy.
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
            "test, so the figures say nothing about new patients."
        )


def _stratified_order(
    members: np.ndarray, site: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Site by site, in random order within each: every n-th of these is a stratified sample."""
    shuffled = rng.permutation(members)
    return shuffled[np.argsort(site[shuffled], kind="stable")]


def _hold_out(
    roles: np.ndarray,
    role: int,
    fraction: float,
    strata: tuple[np.ndarray, np.ndarray],
    rng: np.random.Generator,
) -> None:
    """Move `fraction` of each class from training to `role`: at least one, never the last."""
    mi, site = strata
    for label in (False, True):
        members = np.flatnonzero((mi == label) & (roles == TRAIN))
        order = _stratified_order(members, site, rng)
        spare = len(order) - (2 if role == TEST else 1)
        count = min(max(1, round(fraction * (mi == label).sum())), spare)
        # Where there is a choice, the first of each site stays, so that training knows the site.
        not_first = order[1:][site[order[1:]] == site[order[:-1]]]
        pool = not_first if len(not_first) >= count else order
        roles[pool[((np.arange(count) + rng.random()) * len(pool) / max(count, 1)).astype(int)]] = (
            role
        )


def _random_roles(mi: np.ndarray, site: np.ndarray, by: str, settings: SplitSettings) -> np.ndarray:
    needed = {"kfold": max(settings.k, 4 if settings.k == 2 else 3)}.get(settings.scheme, 3)
    for label, name in _CLASS_NAMES.items():
        if (found := int((mi == label).sum())) < needed:
            fewer = ", or lower --split.k" if settings.scheme == "kfold" else ""
            raise DataError(
                f"The class '{name}' has {found} {by}s, but a {settings.scheme} split by {by} "
                f"needs {needed} to fill training, validation and test. Add records{fewer}."
            )
    rng = np.random.default_rng(settings.seed)
    if settings.scheme == "holdout":
        roles = np.full((1, len(mi)), TRAIN, dtype=np.int8)
        _hold_out(roles[0], TEST, settings.test_fraction, (mi, site), rng)
    else:
        k = settings.k if settings.scheme == "kfold" else len(mi)
        order = [_stratified_order(np.flatnonzero(mi == label), site, rng) for label in (0, 1)]
        roles = np.full((k, len(mi)), TRAIN, dtype=np.int8)
        roles[np.arange(len(mi)) % k, np.concatenate(order)] = TEST
    for fold in roles:
        _hold_out(fold, VALIDATION, settings.validation_fraction, (mi, site), rng)
    return roles


def _given_roles(entries: Sequence[Entry], settings: SplitSettings) -> tuple[np.ndarray, str]:
    """By the data set's own folds. Unless told, the last tests and the one before validates."""
    if missing := [entry.name for entry in entries if entry.fold is None]:
        raise DataError(
            f"{missing[0]} has no fold, so the data cannot be split by fold. Give every record "
            "one, or use --split.by patient."
        )
    folds = np.array([entry.fold for entry in entries])
    present = np.unique(folds).tolist()
    asked = {
        TEST: settings.test_folds,
        VALIDATION: settings.validation_folds,
        TRAIN: settings.train_folds,
    }
    named = [fold for group in asked.values() for fold in group or ()]
    if len(set(named)) < len(named) or not set(named) <= set(present):
        raise DataError(
            f"split.train_folds, validation_folds and test_folds name {sorted(named)}, but each "
            f"may be named once and the data holds {present}. Choose among those."
        )
    free = [fold for fold in present if fold not in named]
    roles, parts = np.full(len(entries), UNUSED, dtype=np.int8), []
    for role, group in asked.items():
        chosen = list(group or (free if role == TRAIN else free[-1:]))
        if not chosen:
            raise DataError(
                f"The data holds only the folds {present}, which leaves none for "
                f"{ROLE_NAMES[role]}. Add a fold, or use --split.by patient."
            )
        free = [fold for fold in free if fold not in chosen]
        roles[np.isin(folds, chosen)] = role
        parts.append(f"{ROLE_NAMES[role]} {','.join(map(str, chosen))}")

    role_of_patient: dict[str, int] = {}
    for entry, role in zip(entries, roles.tolist(), strict=True):
        if role != UNUSED and role_of_patient.setdefault(entry.patient, role) != role:
            raise DataError(
                f"Patient {entry.patient} ({entry.name}) is on two sides of the split. Give all "
                "of a patient's records one fold, or use --split.by patient."
            )
    return roles[None], "; ".join(reversed(parts))


def _patient_strata(entries: Sequence[Entry], patient: np.ndarray) -> list[tuple[bool, str]]:
    """A patient counts as MI if any record is, at the site that most of them name."""
    labels: list[Counter[tuple[bool, str]]] = [Counter() for _ in range(patient.max() + 1)]
    for entry, index in zip(entries, patient, strict=True):
        labels[index][entry.mi, entry.site or ""] += 1
    return [max(own, key=lambda label: (label[0], own[label], label[1])) for own in labels]


def _drawn_roles(entries: Sequence[Entry], settings: SplitSettings) -> tuple[np.ndarray, str]:
    """A holdout by patient of one root among several, which need not fill every set by itself."""
    patient = np.unique([entry.patient for entry in entries], return_inverse=True)[1]
    mi, site = (np.array(column) for column in zip(*_patient_strata(entries, patient), strict=True))
    rng = np.random.default_rng(settings.seed)
    roles = np.full(len(mi), TRAIN, dtype=np.int8)
    _hold_out(roles, TEST, settings.test_fraction, (mi, site), rng)
    _hold_out(roles, VALIDATION, settings.validation_fraction, (mi, site), rng)
    return roles[None, patient], f"by patient, seed {settings.seed}"


def _roles_by_fold(entries: Sequence[Entry], settings: SplitSettings) -> tuple[np.ndarray, str]:
    """Each root is split as it would be alone: by its folds, or by patient if it has none."""
    with_folds = {entry.origin for entry in entries if entry.fold is not None}
    if not with_folds or not entries[0].origin:
        return _given_roles(entries, settings)
    origins = np.array([entry.origin for entry in entries])
    roles, parts = np.empty((1, len(entries)), dtype=np.int8), []
    for origin in dict.fromkeys(origins.tolist()):
        own = np.flatnonzero(origins == origin).tolist()
        assign = _given_roles if origin in with_folds else _drawn_roles
        try:
            roles[:, own], description = assign([entries[index] for index in own], settings)
        except DataError as error:
            raise DataError(f"{origin}: {error}") from None
        parts.append(f"{origin}: {description}")
    return roles, " | ".join(parts)


def _outranked(roles: np.ndarray, joined: Sequence[Entry]) -> np.ndarray:
    """The entries whose person has a later role elsewhere. So a given test set stays as it is."""
    person = np.unique([entry.patient for entry in joined], return_inverse=True)[1]
    latest = np.full(person.max() + 1, UNUSED)
    np.maximum.at(latest, person, roles)
    return np.flatnonzero((roles != UNUSED) & (roles < latest[person]))


def fingerprint_tests(entries: Sequence[Entry], test_folds: np.ndarray, protocol: str = "") -> str:
    """A hash of which fold tests which labelled record; a `test_folds` of 0 stands for none."""
    pairs = zip(entries, test_folds.tolist(), strict=True)
    tested = sorted((e.name, e.mi, e.site or "", fold) for e, fold in pairs if fold)
    return hashlib.sha256(repr((protocol, tested)).encode()).hexdigest()[:16]


def make_split(
    entries: Sequence[Entry],
    row_records: np.ndarray,
    block: int,
    settings: SplitSettings,
    copies: Copies = NO_COPIES,
) -> Split:
    """Split the rows, each of which belongs to the entry `row_records` names.

    Patients and records are assigned from all `entries`, readable or not, so that every method gets
    the same split. A split by beat keeps each `block` consecutive rows together; every other split
    keeps `copies` on one side.
    """
    by: str = settings.by
    if by == "auto":
        has_folds = any(entry.fold is not None for entry in entries)
        by = "fold" if has_folds and settings.scheme == "holdout" else "patient"
    fold_lists = settings.train_folds, settings.validation_folds, settings.test_folds
    if by == "fold" and settings.scheme != "holdout":
        raise DataError(
            f"A split by fold has one test set. For {settings.scheme}, split by patient."
        )
    if by != "fold" and any(fold_lists):
        raise DataError(f"Lists of folds have no effect on a split by {by}. Use --split.by fold.")
    if by == "beat" and settings.scheme == "leave-one-out":
        raise DataError("Leave-one-out would train once for every beat. Use --split.by record.")

    record_units = np.arange(len(entries))
    strata = [(entry.mi, entry.site or "") for entry in entries]
    joined = copies.with_patients_joined(entries)
    if by == "patient" or (by == "record" and copies.groups):
        keys = [e.patient for e in joined] if by == "patient" else copies.originals(len(entries))
        record_units = np.unique(keys, return_inverse=True)[1]
        strata = _patient_strata(entries, record_units)
    row_units = record_units[row_records]
    if by == "beat":
        row_units = np.arange(len(row_records)) // block
        strata = [strata[record] for record in row_records[::block]]

    withheld: tuple[int, ...] = ()
    if by == "fold":
        # Patients who have folds keep their own names, by which those folds are checked.
        pairs = zip(entries, joined, strict=True)
        named = [as_one if entry.fold is None else entry for entry, as_one in pairs]
        roles, description = _roles_by_fold(named, settings)
        withheld = tuple(_outranked(roles[0], joined).tolist())
        roles[0, list(withheld)] = UNUSED
    else:
        mi, site = (np.array(column) for column in zip(*strata, strict=True))
        roles = _random_roles(mi, site, by, settings)
        scheme = f"{settings.k}-fold" if settings.scheme == "kfold" else settings.scheme
        description = f"{scheme}, seed {settings.seed}"

    if by == "beat":
        # Methods keep different beats, so the same records, scheme and seed count as the same.
        protocol = f"{description} {settings.test_fraction}"
        fingerprint = fingerprint_tests(entries, np.ones(len(entries), int), protocol)
    else:
        is_test = roles == TEST
        test_folds = (is_test.argmax(axis=0) + 1) * is_test.any(axis=0)
        fingerprint = fingerprint_tests(
            entries, test_folds[record_units], "record" * (by == "record")
        )
    return Split(by, description, roles, row_units, fingerprint, withheld)
