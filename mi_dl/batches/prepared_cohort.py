"""A cohort with its prepared samples and its split: everything that a run reads."""

import hashlib
import itertools
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from mi_dl.batches.added_features import with_added_features
from mi_dl.batches.cache import Rows
from mi_dl.batches.cohort_covariates import cohort_covariates
from mi_dl.batches.cohort_rows import prepare_rows, recipe_of
from mi_dl.batches.drawn_splits import ROLE_NAMES, TEST, TRAIN
from mi_dl.batches.injuries import Injuries, choose_sources, simulate_injuries
from mi_dl.batches.record_rows import MEDIAN
from mi_dl.batches.splits import Split, make_split
from mi_dl.batches.stored_inputs import Inputs, StoredInputs
from mi_dl.batches.strata import strata_of
from mi_dl.config.settings import Config, SplitSettings
from mi_dl.datasets.cohort import Cohort, Entry
from mi_dl.datasets.copies import NO_COPIES, Copies, find_copies
from mi_dl.datasets.loading import DataSettings, load_cohort
from mi_dl.datasets.table_settings import Wanted
from mi_dl.errors import DataError
from mi_dl.evaluation.scores import patient_numbers
from mi_dl.features.base import FeatureSet
from mi_dl.features.preprocessing import Preprocessing, prepare
from mi_dl.targets.infarction import MI, SITE, Diagnosis
from mi_dl.targets.kinds import BINARY, Labels, is_scored
from mi_dl.targets.labels import labels_of
from mi_dl.targets.resolving import account_of, resolve_targets, unused_labels
from mi_dl.targets.target import Target, reported

# Stored models are known as synthetic by this start, so only the words after it may change.
SYNTHETIC_PREFIX = "Synthetic data:"
SYNTHETIC_WARNING = (
    f"{SYNTHETIC_PREFIX} these metrics and this model say nothing about real patients."
)
_WITHHELD = "Not trained or validated on: this patient, or a duplicate, is in a later set."

logger = logging.getLogger(__name__)


def _median_beat(entries: Sequence[Entry], preprocessing: Preprocessing, index: int) -> np.ndarray:
    return prepare(entries[index].read(), preprocessing).median_beat()


@dataclass(frozen=True, eq=False)
class PreparedCohort:
    """`preprocessing` is the config's, with the low-pass that the sampling rate asks for.

    `copies` are the duplicate recordings that the split keeps together, and `leak` is the warning
    for a split that does not. `notes` go into the results. Injured copies come after the cohort's
    own entries, and their samples after its samples.
    `covariates` has a row for each entry, and no column unless the config names any.
    """

    cohort: Cohort
    digests: list[str]
    preprocessing: Preprocessing
    rows: Rows
    split: Split
    targets: tuple[Target, ...]
    covariates: np.ndarray
    injuries: Injuries | None = None
    copies: Copies = NO_COPIES
    notes: tuple[str, ...] = ()
    leak: str | None = None

    @property
    def warnings(self) -> list[str]:
        """What every output that comes from this data and split must say."""
        synthetic = SYNTHETIC_WARNING if self.cohort.synthetic else None
        return [warning for warning in (self.split.warning, synthetic, self.leak) if warning]

    @cached_property
    def entries(self) -> tuple[Entry, ...]:
        return self.cohort.entries + (self.injuries.entries if self.injuries else ())

    @property
    def caches(self) -> list[Rows]:
        return [self.rows, *([self.injuries.rows] if self.injuries else [])]

    @cached_property
    def records(self) -> np.ndarray:
        """The entry of each sample."""
        real, *injured = self.caches
        return np.concatenate([real.records, *(len(real.notes) + one.records for one in injured)])

    @cached_property
    def beat_counts(self) -> np.ndarray:
        return np.array([note.beats for rows in self.caches for note in rows.notes])

    @cached_property
    def patients(self) -> np.ndarray:
        joined = self.copies.with_patients_joined(self.cohort.entries)
        sources = self.injuries.sources.tolist() if self.injuries else []
        return patient_numbers([*joined, *(joined[source] for source in sources)])

    @cached_property
    def labels(self) -> Callable[[Target], Labels]:
        """Of any target, for each of `entries`."""
        return cache(partial(labels_of, records=self.entries))

    @cached_property
    def median_beat(self) -> Callable[[int], np.ndarray]:
        """Of an entry. It is read and filtered anew, but once for all folds."""
        return cache(partial(_median_beat, self.cohort.entries, self.preprocessing))

    def inputs(self, rows: np.ndarray) -> Inputs:
        """As a fitted stage takes them: with all features, and before any transforms."""
        return Inputs(StoredInputs(self.caches).read(rows), self.covariates[self.records[rows]])

    def rows_of(self, fold: int, role: int) -> np.ndarray:
        """The samples that are scored or trained on; not the single beats kept beside a median."""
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
    for caution in cohort.cautions:
        logger.warning("%s", caution)
    return cohort, [entry.digest() for entry in cohort.entries]


def open_cohort(settings: DataSettings, wanted: Wanted) -> tuple[Cohort, list[str]]:
    return with_digests(load_cohort(settings, wanted))


def label_fingerprints(cohort: Cohort, digests: Sequence[str], config: Config) -> dict[str, str]:
    """For each record, a hash that changes with its signal and with any label that is learned."""
    columns, fingerprints = [*config.wanted.targets, *filter(None, [config.split.groups])], {}
    for entry, digest in zip(cohort.entries, digests, strict=True):
        own = entry.diagnosis or Diagnosis(False, likelihood=0)
        facts = own.mi, own.site, own.sites, entry.fold, own.likelihood, own.statements
        cells = [*map(entry.cell, columns), *filter(None, [entry.given_set])]
        cells += [str(getattr(entry, name)) for name in config.data.covariates]
        text = repr((digest, entry.patient, *facts, *cells))
        fingerprints[entry.name] = hashlib.sha256(text.encode()).hexdigest()[:16]
    return fingerprints


def _lacking(target: Target, truth: np.ndarray) -> str | None:
    """The kind of record that a set needs for this target, and has none of."""
    if target.kind is not BINARY:
        return None if is_scored(truth).any() else f"record with a label for {target.name}"
    words = ("control record", "MI record")
    if target != MI:
        words = (f"record with {target.words_for(0)}", f"record with {target.words_for(1)}")
    return next((words[label] for label in (1, 0) if label not in truth), None)


def _check_classes(prepared: PreparedCohort, has_test: bool) -> None:
    folds = prepared.split.folds
    # One fold of many may test a single patient.
    roles = [role for role in ROLE_NAMES if role != TEST or (has_test and len(folds) == 1)]
    targets = [target for target in reported(prepared.targets) if not target.given]
    for fold, role, target in itertools.product(folds, roles, targets):
        truth = prepared.labels(target).truth[prepared.records_of(fold, role)]
        if lacking := _lacking(target, truth):
            raise DataError(
                f"{prepared.cohort.root}: the {ROLE_NAMES[role]} set of fold {fold} has no usable "
                f"{lacking}. Add records, or choose other folds or another --split.seed."
            )


def _treatment(split: Split, settings: SplitSettings) -> str:
    if split.by == "beat" or not settings.join_copies:
        return "This split does not keep duplicates together."
    kept = "They are kept on one side of the split, and their patients count as one."
    if settings.groups or not split.withheld:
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
        f"Duplicates of {len(parted)} of the recordings are on two sides of the split that this "
        "run was trained with, so the metrics may overstate how well it does on new patients. "
        "Train a new run, which keeps the duplicates together."
    )


def targets_of(config: Config, cohort: Cohort, earlier: Sequence[Target]) -> tuple[Target, ...]:
    cohort.check_columns(config.wanted.columns)
    try:
        targets = resolve_targets(config.targets, cohort.entries, config.data.site_names, earlier)
    except DataError as error:
        raise DataError(f"{cohort.root}: {error}") from None
    if config.stages == "single" and all(target.name != SITE for target in targets):
        raise DataError(
            f"{cohort.root}: one network for all classes needs sites. Use --stages two."
        )
    return targets


def _split_notes(cohort: Cohort, split: Split, settings: SplitSettings) -> list[str]:
    notes = []
    listed = (e for e in cohort.entries if not cohort.public_patient(e))
    if split.by != "fold" and any(entry.has_given_role for entry in listed):
        notes.append(
            "The data comes with a split of its own, which these settings do not use. Records "
            "that it marks for testing may be trained on."
        )
    if settings.groups and split.withheld:
        notes.append(
            f"{len(split.withheld)} records are left out of training or validation, as their "
            f"patient also has a record from a {settings.groups} in a later set."
        )
    return notes


def prepare_cohort(
    config: Config, cohort: Cohort, digests: list[str], device: str, earlier: Sequence[Target] = ()
) -> PreparedCohort:
    """`earlier` are the targets of a model that is fine-tuned, or of a run that is scored again."""
    entries, settings = cohort.entries, config.split
    targets = targets_of(config, cohort, earlier)
    for target in targets:
        if not target.is_built_in:
            logger.info("%s", account_of(target, entries))
    strata = strata_of(entries, targets)
    if settings.by != "beat":
        # A split that cannot work should fail before the slow part.
        make_split(entries, strata, np.empty(0, int), 1, settings)
    covariates, missing = cohort_covariates(cohort, config.data.covariates)
    rows, preprocessing = prepare_rows(config, cohort, digests, device, covariates)
    block = config.features.block if isinstance(config.features, FeatureSet) else 1
    found = find_copies(rows.sketches)
    copies = found if settings.join_copies else NO_COPIES
    try:
        split = make_split(entries, strata, rows.records, block, settings, copies)
    except DataError as error:
        causes = copies.notes(entries, "Their patients count as one.")
        raise DataError(" ".join([str(error), *causes])) from None
    notes = [
        *found.notes(entries, _treatment(split, settings), config.wanted.targets),
        *_split_notes(cohort, split, settings),
        *missing,
        *(note for target in targets for note in unused_labels(target, entries)),
    ]
    for note in notes:
        logger.warning("%s", note)
    rows = _with_remarks(rows, found.remarks(entries))
    rows = _with_remarks(rows, dict.fromkeys(split.withheld, _WITHHELD))
    prepared = PreparedCohort(
        cohort,
        digests,
        preprocessing,
        rows,
        split,
        targets,
        covariates,
        copies=copies,
        notes=(*cohort.cautions, *notes),
        leak=None if settings.join_copies else _leak(split, rows, found),
    )
    _check_classes(prepared, has_test=settings.test_fraction > 0)
    return prepared


def with_injuries(config: Config, prepared: PreparedCohort, device: str) -> PreparedCohort:
    """Add what only training needs: the injured copies that `augment.injury` asks for."""
    if not (config.augment.injury and MI in prepared.targets):
        return prepared
    entries = prepared.cohort.entries
    per_fold = [prepared.records_of(fold, TRAIN) for fold in prepared.split.folds]
    sources = choose_sources(entries, np.unique(np.concatenate(per_fold)), config.augment.injury)
    controls = {index: (entries[index], prepared.digests[index]) for index in sources.tolist()}
    recipe = recipe_of(config, prepared.preprocessing)
    injuries = simulate_injuries(config, controls, recipe, device)
    own = prepared.covariates[sources]
    rows = with_added_features(
        injuries.rows, injuries.entries, config.features, prepared.preprocessing, own
    )
    covariates = np.concatenate([prepared.covariates, own])
    return replace(prepared, injuries=replace(injuries, rows=rows), covariates=covariates)
