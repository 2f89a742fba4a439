"""The age and sex of each record of a cohort, as a model takes them."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from mi_dl.datasets.cohort import Cohort, Entry
from mi_dl.errors import DataError, RecordError
from mi_dl.features.covariates import covariates_of, filled, stand_in_words

_HOW_TO_WRITE = {"age": "in years", "sex": "as female or male"}


def _covariates(entry: Entry, names: Sequence[str]) -> np.ndarray:
    """From the data's table, or else from the recording's own file, as `predict` would."""
    own = covariates_of(entry.age, entry.sex, names)
    if np.isnan(own).any():
        with suppress(RecordError):  # preparation skips such a record and lists the cause
            record = entry.read()
            return covariates_of(record.age, record.sex, names)
    return own


def cohort_covariates(cohort: Cohort, names: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """(entries, names) with the missing values filled in, and a note on each that has any."""
    if not names:
        return np.empty((len(cohort.entries), 0), np.float32), []
    values, notes = np.array([_covariates(entry, names) for entry in cohort.entries]), []
    for name, missing in zip(names, np.isnan(values).sum(axis=0), strict=True):
        if missing == len(values):
            raise DataError(
                f"{cohort.root}: data.covariates names {name}, but no record has one. Give it "
                f"{_HOW_TO_WRITE[name]} in a column named {name}, or leave it out."
            )
        if missing:
            notes.append(
                f"{missing} of the {len(values)} records have no {name}, which is taken as "
                f"{stand_in_words(name)}."
            )
    return filled(values, names), notes
