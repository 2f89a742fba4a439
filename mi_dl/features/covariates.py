"""Age and sex as a model's inputs: age in years, and sex as 0 for female and 1 for male."""

from collections.abc import Sequence

import numpy as np

from mi_dl.records.demographics import parse_age, parse_sex

# What stands in for a missing value. They are fixed, so no set of a split has a part in them.
STAND_INS = {"age": 60.0, "sex": 0.5}
# The graphs' second input.
COVARIATES = "covariates"
_SEX_NUMBERS = {"female": 0.0, "male": 1.0}
_TRIAL_PEOPLE = ((34, "female"), (79, "male"), (None, None))


def covariates_of(age: object, sex: object, names: Sequence[str]) -> np.ndarray:
    """(names,) float32, with NaN for what is not known."""
    known = {"age": parse_age(age), "sex": _SEX_NUMBERS.get(parse_sex(sex) or "")}
    return np.array([known[name] for name in names], dtype=np.float32)


def stand_ins(names: Sequence[str]) -> np.ndarray:
    return np.array([STAND_INS[name] for name in names], dtype=np.float32)


def filled(covariates: np.ndarray, names: Sequence[str]) -> np.ndarray:
    return np.where(np.isnan(covariates), stand_ins(names), covariates)


def stand_in_words(name: str) -> str:
    return f"{STAND_INS[name]:g} years" if name == "age" else "halfway between female and male"


def trial_covariates(names: Sequence[str], rows: int) -> np.ndarray:
    """(rows, names) for checking a graph. Every third row is missing."""
    people = np.array([covariates_of(age, sex, names) for age, sex in _TRIAL_PEOPLE])
    return people[np.arange(rows) % len(people)]
