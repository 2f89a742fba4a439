"""What a stage's network learns beside its own target."""

from collections import Counter
from collections.abc import Collection

import numpy as np

from mi_dl.batches.drawn_splits import TRAIN
from mi_dl.batches.prepared_cohort import PreparedCohort
from mi_dl.config.settings import Config
from mi_dl.targets.infarction import (
    ALL_FINDINGS,
    SIDE_TASK,
    SITE,
    SITE_TASK,
    findings_target,
    site_target,
)
from mi_dl.targets.kinds import MULTILABEL
from mi_dl.targets.stages import Stage, stages_of
from mi_dl.targets.target import Target

# A class with fewer training records than this cannot be taught.
MIN_EXAMPLES = 10
_MAX_STATEMENTS = 300


def training_counts(prepared: PreparedCohort, fold: int, target: Target) -> np.ndarray:
    """(classes,) of a binary or multiclass target's training records."""
    return prepared.labels(target).shares[prepared.records_of(fold, TRAIN)].sum(axis=0)


def taught_classes(prepared: PreparedCohort, fold: int, target: Target) -> np.ndarray:
    """(classes,) whether the training records can teach it."""
    if target.kind.exclusive:
        enough = training_counts(prepared, fold, target) >= MIN_EXAMPLES
        return enough & (enough.sum() > 1)  # one class alone has nothing to be told from
    marks = prepared.labels(target).truth[prepared.records_of(fold, TRAIN)]
    return np.minimum((marks == 1).sum(axis=0), (marks == 0).sum(axis=0)) >= MIN_EXAMPLES


def _site_task(config: Config, prepared: PreparedCohort) -> Target:
    own = site_target(config.data.site_names)
    learned = any(target.name == SITE for target in prepared.targets)
    usable = learned or prepared.labels(own).shares.any(axis=0).sum() > 1
    return own._replace(name=SITE_TASK, classes=own.classes * int(usable))


def _findings(prepared: PreparedCohort, fold: int, kept: Collection[str]) -> Target:
    taught = taught_classes(prepared, fold, findings_target(ALL_FINDINGS))
    pairs = zip(ALL_FINDINGS, taught, strict=True)
    return findings_target([name for name, enough in pairs if enough or name in kept])


def _side_task(prepared: PreparedCohort, fold: int, covariates: Collection[str]) -> Target:
    """A statement such as "sex female" is no task for a network that is given the sex."""
    diagnoses = (entry.diagnosis for entry in prepared.entries_of(fold, TRAIN) if entry.diagnosis)
    counts = Counter(statement for diagnosis in diagnoses for statement in diagnosis.statements)
    for statement in list(counts):
        if statement.startswith(tuple(f"{name} " for name in covariates)):
            del counts[statement]
    common = (name for name, count in counts.most_common(_MAX_STATEMENTS) if count >= MIN_EXAMPLES)
    return Target(SIDE_TASK, MULTILABEL, tuple(sorted(common)))


def with_heads(
    config: Config, prepared: PreparedCohort, fold: int, stage: Stage, kept: Collection[str] = ()
) -> Stage:
    """`kept` are findings that a fine-tuned model goes on giving, whether taught or not."""
    settings = config.trainer
    heads = []
    if stage.target.is_built_in:
        heads += [_site_task(config, prepared)] if settings.site_task else []
        heads += [_findings(prepared, fold, kept)] if settings.finding_task else []
        heads += [_side_task(prepared, fold, config.data.covariates)] if settings.side_task else []
    if prepared.targets and stages_of(prepared.targets)[0].target in stage.targets:
        heads += [target for target in prepared.targets if target.auxiliary is not None]
    return stage.with_heads(heads)
