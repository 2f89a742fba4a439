"""Roles that are drawn at random: a holdout, k folds or leave-one-out, stratified and seeded."""

import re

import numpy as np

from mi_dl.batches.strata import Strata
from mi_dl.config.settings import SplitSettings
from mi_dl.errors import DataError

UNUSED, TRAIN, VALIDATION, TEST = -1, 0, 1, 2
ROLE_NAMES = {TRAIN: "train", VALIDATION: "validation", TEST: "test"}


def _stratified_order(
    members: np.ndarray, rest: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Label by label, in random order within each: every n-th of these is a stratified sample."""
    shuffled = rng.permutation(members)
    return shuffled[np.argsort(rest[shuffled], kind="stable")]


def hold_out(
    roles: np.ndarray, role: int, fraction: float, strata: Strata, rng: np.random.Generator
) -> None:
    """Move `fraction` of each class from training to `role`: at least one, never the last."""
    for label in strata.classes if fraction else ():
        members = np.flatnonzero((strata.first == label) & (roles == TRAIN))
        order = _stratified_order(members, strata.rest, rng)
        spare = len(order) - (2 if role == TEST else 1)
        count = min(max(1, round(fraction * (strata.first == label).sum())), spare)
        # Where there is a choice, the first of each label stays, so that training knows the label.
        not_first = order[1:][strata.rest[order[1:]] == strata.rest[order[:-1]]]
        pool = not_first if len(not_first) >= count else order
        places = (np.arange(count) + rng.random()) * len(pool) / max(count, 1)
        roles[pool[places.astype(int)]] = role


def _check_enough(strata: Strata, units: str, settings: SplitSettings) -> None:
    needed = 3 if settings.test_fraction else 2
    if settings.scheme == "kfold":
        needed = max(settings.k, 4 if settings.k == 2 else 3)
    counts = {f"The class '{n}'": (strata.first == at).sum() for at, n in enumerate(strata.names)}
    for subject, found in (counts or {"The data": len(strata.first)}).items():
        if found < needed:
            fewer = ", or lower --split.k" if settings.scheme == "kfold" else ""
            noun = re.sub(r"s\b", "", units, count=1) if found == 1 else units
            raise DataError(
                f"{subject} has {found} {noun}, but a {settings.scheme} split needs {needed} to "
                f"fill training, validation and test. Add records{fewer}."
            )


def drawn_holdout(strata: Strata, settings: SplitSettings) -> np.ndarray:
    rng, roles = np.random.default_rng(settings.seed), np.full(len(strata.first), TRAIN, np.int8)
    hold_out(roles, TEST, settings.test_fraction, strata, rng)
    hold_out(roles, VALIDATION, settings.validation_fraction, strata, rng)
    return roles


def drawn_roles(strata: Strata, units: str, settings: SplitSettings) -> np.ndarray:
    """(folds, units). `units` says what they are, such as "patients"."""
    _check_enough(strata, units, settings)
    if settings.scheme == "holdout":
        return drawn_holdout(strata, settings)[None]
    rng, count = np.random.default_rng(settings.seed), len(strata.first)
    k = settings.k if settings.scheme == "kfold" else count
    members = (np.flatnonzero(strata.first == label) for label in strata.classes)
    order = [_stratified_order(own, strata.rest, rng) for own in members]
    roles = np.full((k, count), TRAIN, dtype=np.int8)
    roles[np.arange(count) % k, np.concatenate(order)] = TEST
    for fold in roles:
        hold_out(fold, VALIDATION, settings.validation_fraction, strata, rng)
    return roles
