"""A cohort with its prepared rows and its split: everything that a run reads."""

import hashlib
import itertools
import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mi_dl.batches.cache import Rows, cache_root, cached_rows
from mi_dl.batches.injuries import Injuries, choose_sources, simulate_injuries
from mi_dl.batches.record_rows import MEDIAN, Recipe
from mi_dl.batches.splits import ROLE_NAMES, TRAIN, Split, make_split
from mi_dl.batches.targets import usable_sites
from mi_dl.config.settings import Config
from mi_dl.datasets.cohort import Cohort, Entry
from mi_dl.datasets.copies import NO_COPIES, Copies, find_copies
from mi_dl.datasets.loading import DataSettings, load_cohort
from mi_dl.errors import DataError, RecordError
from mi_dl.features.base import FeatureSet
from mi_dl.features.preprocessing import Preprocessing

SYNTHETIC_WARNING = "Synthetic data: these figures and this model say nothing about real patients."
_WITHHELD = "Not trained or validated on: a copy puts this patient in a later set."
_LISTED = 5

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class PreparedCohort:
    """`preprocessing` is the config's, with the low-pass that the sampling rate asks for.

    `copies` are those that the split has heeded. `notes` and `leak` say what became of copies.
    """

    cohort: Cohort
    digests: list[str]
    preprocessing: Preprocessing
    rows: Rows
    split: Split
    sites: tuple[str, ...]
    injuries: Injuries | None = None
    copies: Copies = NO_COPIES
    notes: tuple[str, ...] = ()
    leak: str | None = None

    @property
    def warnings(self) -> list[str]:
        """What every output that comes from this data and split must say."""
        synthetic = SYNTHETIC_WARNING if self.cohort.synthetic else None
        return [warning for warning in (self.split.warning, synthetic, self.leak) if warning]

    def rows_of(self, fold: int, role: int) -> np.ndarray:
        """The rows that are scored or trained on; not the single beats kept beside a median."""
        chosen = self.split.roles(fold) == role
        if self.preprocessing.beats == "median":
            chosen &= self.rows.peaks == MEDIAN
        return np.flatnonzero(chosen)

    def records_of(self, fold: int, role: int) -> np.ndarray:
        return np.unique(self.rows.records[self.rows_of(fold, role)])

    def entries_of(self, fold: int, role: int) -> list[Entry]:
        return [self.cohort.entries[index] for index in self.records_of(fold, role)]


def with_digests(cohort: Cohort) -> tuple[Cohort, list[str]]:
    logger.info("%s", cohort.account())
    return cohort, [entry.digest() for entry in cohort.entries]


def open_cohort(settings: DataSettings) -> tuple[Cohort, list[str]]:
    return with_digests(load_cohort(settings))


def label_fingerprints(cohort: Cohort, digests: Sequence[str]) -> dict[str, str]:
    """For each record, a hash that changes with its signal and with any label that is learned."""
    return {
        e.name: hashlib.sha256(
            repr(
                (digest, e.patient, e.mi, e.site, e.sites, e.fold, e.likelihood, e.statements)
            ).encode()
        ).hexdigest()[:16]
        for e, digest in zip(cohort.entries, digests, strict=True)
    }


def _first_rate(entries: Sequence[Entry]) -> float:
    for entry in entries[:_LISTED]:
        try:
            return entry.read().fs
        except RecordError:
            continue
    return np.inf


def _recipe(config: Config, preprocessing: Preprocessing) -> Recipe:
    single_beats = config.augment.single_beats > 0
    return Recipe(preprocessing, config.features, single_beats, config.trainer.prepare_on)


def prepare_rows(
    config: Config, cohort: Cohort, digests: Sequence[str], device: str
) -> tuple[Rows, Preprocessing]:
    # The first record usually tells the rate of all, which saves preparing them twice.
    preprocessing = config.preprocess.limited_to(_first_rate(cohort.entries))
    while True:
        recipe = _recipe(config, preprocessing)
        rows = cached_rows(cohort.entries, digests, recipe, cache_root(config.data.cache), device)
        slowest = min(note.fs for note in rows.notes if not note.error)
        if preprocessing.holds_band(slowest):
            break
        preprocessing = preprocessing.limited_to(slowest)
    if preprocessing != config.preprocess:
        logger.info("Low-pass at %g Hz, to suit %g Hz records.", preprocessing.lowpass_hz, slowest)
    _log_notes(rows, isinstance(config.features, FeatureSet))
    return rows, preprocessing


def _records(count: int) -> str:
    return f"{count} record{'s' * (count != 1)}"


def _log_notes(rows: Rows, has_features: bool) -> None:
    errors = [note.error for note in rows.notes if note.error]
    beats = sum(note.beats for note in rows.notes)
    logger.info("Prepared %d beats of %d records.", beats, len(rows.notes) - len(errors))
    if has_features and beats > len(rows.records):
        logger.warning("%d beats gave no features and are not used.", beats - len(rows.records))
    if errors:
        logger.warning("Skipped %s, which a run lists in its records.csv:", _records(len(errors)))
        for error in errors[:_LISTED]:
            logger.warning("  %s", error)
    by_kind: dict[str, list[str]] = {}
    for note in rows.notes:
        for kind, warning in dict(zip(note.kinds, note.warnings, strict=True)).items():
            by_kind.setdefault(kind, []).append(warning)
    for own in sorted(by_kind.values(), key=len, reverse=True)[:_LISTED]:
        ((usual, count),) = Counter(own).most_common(1)
        logger.warning("%s%s: %s", _records(len(own)), ", such as" * (count < len(own)), usual)


def _check_classes(prepared: PreparedCohort) -> None:
    for fold in prepared.split.folds:
        for role, name in ROLE_NAMES.items():
            labels = {entry.mi for entry in prepared.entries_of(fold, role)}
            # One fold of many may test a single patient.
            if len(labels) < 2 and (name != "test" or len(prepared.split.folds) == 1):
                raise DataError(
                    f"{prepared.cohort.root}: the {name} set of fold {fold} has no usable "
                    f"{'control' if True in labels else 'MI'} record. Add records, or choose "
                    "other folds or another --split.seed."
                )


def _treatment(split: Split, heeded: bool) -> str:
    if split.by == "beat" or not heeded:
        return "This split takes no account of that."
    kept = "They are kept on one side of the split, and their patients count as one."
    if not split.withheld:
        return kept
    return (
        f"{kept} The given folds would have separated them, so {len(split.withheld)} of those "
        "patients' records are left out of training or validation."
    )


def _with_remarks(rows: Rows, remarks: Mapping[int, str]) -> Rows:
    notes = list(rows.notes)
    for index, remark in remarks.items():
        note = notes[index]
        error = note.error and f"{note.error} {remark}"
        notes[index] = replace(note, warnings=[*note.warnings, remark], error=error)
    return replace(rows, notes=notes)


def _leak(split: Split, rows: Rows, copies: Copies) -> str | None:
    """The warning for a split that was made without regard to `copies`, if it parts any."""
    if split.warning:
        return None  # which already says worse
    signals = copies.originals(len(rows.notes))[rows.records]
    parted: set[int] = set()
    for roles in map(split.roles, split.folds):
        sides = [set(signals[roles == role].tolist()) for role in ROLE_NAMES]
        parted.update(*(one & other for one, other in itertools.combinations(sides, 2)))
    if not parted:
        return None
    return (
        f"Copies of {len(parted)} of the recordings are on two sides of the split that this run "
        "was trained with, so the figures may overstate what it does on new patients. Train a new "
        "run, which keeps them together."
    )


def prepare_cohort(
    config: Config, cohort: Cohort, digests: list[str], device: str, heed_copies: bool = True
) -> PreparedCohort:
    """`heed_copies` is False for a stored run whose split was made before copies were sought."""
    if config.split.by != "beat":
        # A split that cannot work should fail before the slow part.
        make_split(cohort.entries, np.empty(0, int), 1, config.split)
    rows, preprocessing = prepare_rows(config, cohort, digests, device)
    block = config.features.block if isinstance(config.features, FeatureSet) else 1
    found = find_copies(rows.sketches)
    copies = found if heed_copies else NO_COPIES
    try:
        split = make_split(cohort.entries, rows.records, block, config.split, copies)
    except DataError as error:
        causes = copies.notes(cohort.entries, "Their patients count as one.")
        raise DataError(" ".join([str(error), *causes])) from None
    notes = tuple(found.notes(cohort.entries, _treatment(split, heed_copies)))
    for note in notes:
        logger.warning("%s", note)
    rows = _with_remarks(rows, found.remarks(cohort.entries))
    rows = _with_remarks(rows, dict.fromkeys(split.withheld, _WITHHELD))
    leak = None if heed_copies else _leak(split, rows, found)
    sites = usable_sites(cohort.entries, config.data.site_names)
    if not sites and config.stages == "single":
        raise DataError(
            f"{cohort.root}: one network for all classes needs sites. Use --stages two."
        )
    prepared = PreparedCohort(
        cohort, digests, preprocessing, rows, split, sites, copies=copies, notes=notes, leak=leak
    )
    _check_classes(prepared)
    return prepared


def with_injuries(config: Config, prepared: PreparedCohort, device: str) -> PreparedCohort:
    """Add what only training needs: the injured copies that `augment.injury` asks for."""
    if not config.augment.injury:
        return prepared
    entries = prepared.cohort.entries
    per_fold = [prepared.records_of(fold, TRAIN) for fold in prepared.split.folds]
    sources = choose_sources(entries, np.unique(np.concatenate(per_fold)), config.augment.injury)
    controls = {index: (entries[index], prepared.digests[index]) for index in sources.tolist()}
    recipe = _recipe(config, prepared.preprocessing)
    return replace(prepared, injuries=simulate_injuries(config, controls, recipe, device))
