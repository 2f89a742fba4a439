"""What each stage learns from a cohort's labels."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from mi_dl.datasets.cohort import Entry
from mi_dl.datasets.findings import MIMICS, WALLS, finding_labels
from mi_dl.evaluation.summary import CONTROL, DETECTION_CLASSES
from mi_dl.features.base import Stage

# A side task learns only what so many training records show.
MIN_EXAMPLES = 10
_MAX_STATEMENTS = 300


def usable_sites(entries: Sequence[Entry], sites: Sequence[str]) -> tuple[str, ...]:
    """`sites`, or none when the cohort names fewer than two, as there is then nothing to learn."""
    named = {site for entry in entries for site in entry.sites}
    return tuple(sites) if len(named.intersection(sites)) >= 2 else ()


def class_names(stage: Stage, sites: Sequence[str]) -> tuple[str, ...]:
    names = {"detection": DETECTION_CLASSES, "localization": sites, "joint": (CONTROL, *sites)}
    return tuple(names[stage])


def stage_targets(
    entries: Sequence[Entry], stage: Stage, sites: Sequence[str], soft_labels: float = 0.0
) -> np.ndarray:
    """(entries, classes) probabilities; all zero for an entry that the stage cannot learn from.

    A record with several sites shares its weight among them.
    """
    mi = np.array([entry.mi for entry in entries], dtype=np.float32)[:, None]
    if stage == "detection":
        doubt = np.array([1 - entry.likelihood for entry in entries], dtype=np.float32)[:, None]
        certainty = mi * (1 - soft_labels * doubt)
        return np.hstack([1 - certainty, certainty])
    named = np.array([[site in entry.sites for site in sites] for entry in entries], np.float32)
    shares = mi * named / np.maximum(named.sum(axis=1, keepdims=True), 1)
    return shares if stage == "localization" else np.hstack([1 - mi, shares])


def teachable_findings(training_entries: Sequence[Entry]) -> list[str]:
    """The walls and mimics that these records have enough examples of."""
    names = [*WALLS, *MIMICS]
    labels = finding_labels(training_entries, names)
    fewest = np.minimum((labels == 1).sum(axis=0), (labels == 0).sum(axis=0))
    return [name for name, count in zip(names, fewest, strict=True) if count >= MIN_EXAMPLES]


def side_statements(training_entries: Sequence[Entry]) -> list[str]:
    counts = Counter(statement for entry in training_entries for statement in entry.statements)
    common = counts.most_common(_MAX_STATEMENTS)
    return sorted(name for name, count in common if count >= MIN_EXAMPLES)


def side_targets(entries: Sequence[Entry], statements: Sequence[str]) -> np.ndarray:
    """(entries, statements) of 0 and 1."""
    column = {statement: index for index, statement in enumerate(statements)}
    targets = np.zeros((len(entries), len(statements)), dtype=np.float32)
    for row, entry in zip(targets, entries, strict=True):
        row[[column[name] for name in entry.statements if name in column]] = 1
    return targets


def class_weights(training_targets: np.ndarray, strength: float) -> np.ndarray:
    """Frequency to the power of -strength, scaled so that the mean row weighs 1."""
    counts = training_targets.sum(axis=0, dtype=np.float64)
    weights = np.maximum(counts, 1) ** -strength
    return (weights * counts.sum() / (weights @ counts)).astype(np.float32)
