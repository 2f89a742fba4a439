"""Features that are never cached: those of a user's functions, and age and sex.

So neither an edit of a function nor one of the data's table can meet a stale cache.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mi_dl.batches.cache import Rows
from mi_dl.batches.record_rows import Recipe, extract_all
from mi_dl.datasets.cohort import Entry
from mi_dl.errors import DataError, UsageError
from mi_dl.features.base import FeatureRows, FeatureSet, Representation
from mi_dl.features.own_features import OwnFeatures
from mi_dl.features.preprocessing import Preprocessing
from mi_dl.features.waveform import Waveform
from mi_dl.progress import progress_bar


def _with_functions(
    rows: Rows, entries: Sequence[Entry], features: OwnFeatures, preprocessing: Preprocessing
) -> Rows:
    """Other processes cut the beats. The functions run in this one, which alone is sure to have
    them as they are now."""
    notes, parts = list(rows.notes), []
    usable = [index for index, note in enumerate(notes) if not note.error]
    recipe, ends = Recipe(preprocessing, Waveform()), np.cumsum([note.rows for note in notes])
    extracted = extract_all([entries[index] for index in usable], recipe, "cpu")
    with progress_bar(f"Computing {', '.join(features.functions)}", len(usable)) as update:
        for index, one in zip(usable, extracted, strict=True):
            name, own = entries[index].name, slice(ends[index] - notes[index].rows, ends[index])
            if one.error:
                raise DataError(f"{one.error} It was readable a moment ago, so start again.")
            cached = FeatureRows(rows.values[own], rows.peaks[own])
            beats = one.rows[np.searchsorted(one.peaks, cached.peaks)]
            try:
                parts.append(features.completed(cached, beats, preprocessing.leads))
            except UsageError as error:
                raise UsageError(f"{name}: {error}") from error
            count = len(parts[-1].peaks)
            cause = None if count else f"{name}: {features.name} gave NaN for all of its beats."
            notes[index] = replace(notes[index], rows=count, error=cause)
            update(advance=1)
    if not any(note.rows for note in notes):
        raise DataError(f"{features.name} gave NaN for every beat of the data. Check the function.")
    return replace(
        rows,
        values=np.concatenate([part.values for part in parts]),
        records=np.repeat(np.arange(len(notes)), [note.rows for note in notes]),
        peaks=np.concatenate([part.peaks for part in parts]),
        notes=notes,
        file=None,
    )


def with_added_features(
    rows: Rows,
    entries: Sequence[Entry],
    features: Representation,
    preprocessing: Preprocessing,
    covariates: np.ndarray,
) -> Rows:
    """`rows` are the cache's, and `covariates` has a row for each entry. Tensors get nothing."""
    if isinstance(features, OwnFeatures):
        rows = _with_functions(rows, entries, features, preprocessing)
    if isinstance(features, FeatureSet) and covariates.size:
        rows = replace(rows, values=np.hstack([rows.values, covariates[rows.records]]), file=None)
    return rows
