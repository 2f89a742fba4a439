"""Say when a test set holds too few patients for its metrics to mean much."""

from collections.abc import Iterable

import numpy as np

from mi_dl.targets.infarction import MI, SITE
from mi_dl.targets.kinds import BINARY
from mi_dl.targets.target import Target

# Thirty right out of thirty still leave a true rate of 88% possible, and ten out of ten 69%.
ENOUGH_OF_A_CLASS, ENOUGH_OF_ONE_AMONG_MANY = 30, 10


def patients_by_class(target: Target, truth: np.ndarray, patients: np.ndarray) -> list[int]:
    marks = target.kind.marks(truth, target.classes)
    return [len(np.unique(patients[own == 1])) for own in marks.T]


def class_words(target: Target) -> tuple[str, str]:
    """What a message calls one of a target's classes, and several."""
    if target.name == SITE:
        return "site", "sites"
    return f"class of {target.name}", f"classes of {target.name}"


def positive_words(target: Target) -> str:
    return "MI" if target == MI else target.words_for(1)


def _notes(target: Target, counts: list[int], remedy: str) -> list[str]:
    if target.kind is BINARY:
        if min(counts) >= ENOUGH_OF_A_CLASS:
            return []
        return [
            f"The test set is too small to mean much (patients with {positive_words(target)}: "
            f"{counts[1]}, without: {counts[0]}; {ENOUGH_OF_A_CLASS} of each is a minimum), so "
            f"read the intervals rather than the single values. {remedy}"
        ]
    pairs = zip(target.classes, counts, strict=True)
    if not (rare := [f"{name}: {n}" for name, n in pairs if 0 < n < ENOUGH_OF_ONE_AMONG_MANY]):
        return []
    return [
        f"Some {class_words(target)[1]} have too few test patients for their metrics, or the "
        f"means over them, to mean much ({', '.join(rare)}). {remedy}"
    ]


def small_test_notes(
    truths: Iterable[tuple[Target, np.ndarray]], patients: np.ndarray, folds: int = 1
) -> list[str]:
    """Of the records that were scored, in all `folds` together."""
    remedy = "Add patients, or train with --split.scheme kfold, which tests every patient once."
    if folds > 1:
        remedy = "Only more patients can help."
    notes: dict[str, list[str]] = {}
    for target, truth in truths:
        # What is too small for the first stage is plainly so for the second.
        if not (target.given and notes.get(target.given.name)):
            notes[target.name] = _notes(target, patients_by_class(target, truth, patients), remedy)
    return [note for own in notes.values() for note in own]
