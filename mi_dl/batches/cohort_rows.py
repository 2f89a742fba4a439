"""A cohort's samples from the cache, at a bandwidth that all its records hold."""

import logging
from collections.abc import Sequence

import numpy as np

from mi_dl.batches.added_features import with_added_features
from mi_dl.batches.cache import Rows, cache_root, cached_rows
from mi_dl.batches.record_rows import Recipe
from mi_dl.config.settings import Config
from mi_dl.datasets.cohort import Cohort, Entry
from mi_dl.errors import RecordError, with_noun
from mi_dl.evaluation.signal_warnings import count_by_kind, counts_in_words, example_lines
from mi_dl.features.base import FeatureSet
from mi_dl.features.preprocessing import Preprocessing

_LISTED = 5

logger = logging.getLogger(__name__)


def _first_rate(entries: Sequence[Entry]) -> float:
    for entry in entries[:_LISTED]:
        try:
            return entry.read().fs
        except RecordError:
            continue
    return np.inf


def recipe_of(config: Config, preprocessing: Preprocessing) -> Recipe:
    single_beats = config.augment.single_beats > 0
    features = config.features
    cached = features.built_in if isinstance(features, FeatureSet) else features
    return Recipe(preprocessing, cached, single_beats, config.trainer.prepare_on)


def prepare_rows(
    config: Config, cohort: Cohort, digests: Sequence[str], device: str, covariates: np.ndarray
) -> tuple[Rows, Preprocessing]:
    # The first record usually tells the rate of all, which saves preparing them twice.
    preprocessing = config.preprocess.limited_to(_first_rate(cohort.entries))
    while True:
        recipe = recipe_of(config, preprocessing)
        rows = cached_rows(cohort.entries, digests, recipe, cache_root(config.data.cache), device)
        slowest = min(note.fs for note in rows.notes if not note.error)
        if preprocessing.holds_band(slowest):
            break
        preprocessing = preprocessing.limited_to(slowest)
    if preprocessing != config.preprocess:
        logger.info("Low-pass at %g Hz, to suit %g Hz records.", preprocessing.lowpass_hz, slowest)
    rows = with_added_features(rows, cohort.entries, config.features, preprocessing, covariates)
    _log_notes(rows, isinstance(config.features, FeatureSet))
    return rows, preprocessing


def _log_notes(rows: Rows, has_features: bool) -> None:
    """The causes and remedies are spelled out only by the run that prepares the records."""
    errors = [note.error for note in rows.notes if note.error]
    beats = sum(note.beats for note in rows.notes)
    logger.info("Prepared %d beats of %d records.", beats, len(rows.notes) - len(errors))
    if has_features and beats > len(rows.records):
        logger.warning("%d beats gave no features and are not used.", beats - len(rows.records))
    if errors:
        skipped = with_noun(len(errors), "record")
        logger.warning("Skipped %s, which a run lists in its records.csv.", skipped)
        for error in errors[:_LISTED] if rows.fresh else ():
            logger.warning("  %s", error)
    counts = count_by_kind((note.kinds, note.warnings) for note in rows.notes)
    if rows.fresh:
        for line in example_lines(counts):
            logger.warning("%s", line)
    elif counts:
        logger.info("Records with warnings about the signal: %s.", counts_in_words(counts))
