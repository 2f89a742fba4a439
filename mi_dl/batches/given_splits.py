"""Roles that come with the data, as folds or as the names of the sets."""

from collections.abc import Sequence

import numpy as np

from mi_dl.batches.drawn_splits import (
    ROLE_NAMES,
    TEST,
    TRAIN,
    UNUSED,
    VALIDATION,
    drawn_holdout,
    hold_out,
)
from mi_dl.batches.strata import Strata
from mi_dl.config.settings import SplitSettings
from mi_dl.datasets.cohort import Entry
from mi_dl.errors import DataError
from mi_dl.evaluation.scores import patient_numbers


def _roles_by_fold(entries: Sequence[Entry], settings: SplitSettings) -> tuple[np.ndarray, str]:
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
    if not settings.test_fraction:
        del asked[TEST]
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
    return roles, "; ".join(reversed(parts))


def _roles_by_name(
    entries: Sequence[Entry], strata: Strata, settings: SplitSettings
) -> tuple[np.ndarray, str]:
    """Validation patients are drawn from those for training, unless the data names them too."""
    if settings.names_folds:
        raise DataError("The data names its sets and has no folds. Leave out the lists of folds.")
    numbers = {name: role for role, name in ROLE_NAMES.items()}
    roles = np.array([numbers[str(entry.given_set)] for entry in entries], np.int8)
    description = "the sets that the data names"
    if not settings.test_fraction:
        roles[roles == TEST] = TRAIN
        description += ", with the test set in training"
    elif TEST not in roles:
        raise DataError(
            "The data's split marks no record as test. Mark some, or add --split.test_fraction 0 "
            "to train without a test set."
        )
    if VALIDATION not in roles:
        training = np.flatnonzero(roles == TRAIN)
        patient = patient_numbers([entries[index] for index in training.tolist()])
        drawn, rng = np.full(len(set(patient)), TRAIN), np.random.default_rng(settings.seed)
        if len(training):
            own = strata[training].of_units(patient)
            hold_out(drawn, VALIDATION, settings.validation_fraction, own, rng)
        roles[training] = drawn[patient]
        description += f"; validation drawn from train, seed {settings.seed}"
    return roles, description


def _roles_of_one_root(
    entries: Sequence[Entry], strata: Strata, settings: SplitSettings, alone: bool
) -> tuple[np.ndarray, str]:
    if entries[0].given_set:
        return _roles_by_name(entries, strata, settings)
    if alone or any(entry.has_given_role for entry in entries):
        return _roles_by_fold(entries, settings)
    # A root among several need not fill every set by itself.
    patient = patient_numbers(entries)
    roles = drawn_holdout(strata.of_units(patient), settings)
    return roles[patient], f"by patient, seed {settings.seed}"


def given_roles(
    entries: Sequence[Entry], strata: Strata, settings: SplitSettings
) -> tuple[np.ndarray, str]:
    """Each root is split as it would be alone: as it says, or by patient if it does not."""
    if not (entries[0].origin and any(entry.has_given_role for entry in entries)):
        return _roles_of_one_root(entries, strata, settings, alone=True)
    origins = np.array([entry.origin for entry in entries])
    roles, parts = np.empty(len(entries), dtype=np.int8), []
    for origin in dict.fromkeys(origins.tolist()):
        own = np.flatnonzero(origins == origin)
        try:
            root = [entries[index] for index in own.tolist()]
            roles[own], description = _roles_of_one_root(root, strata[own], settings, alone=False)
        except DataError as error:
            raise DataError(f"{origin}: {error}") from None
        parts.append(f"{origin}: {description}")
    return roles, " | ".join(parts)
