"""What a split keeps in proportion: the classes of the first target, and within those the rest."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mi_dl.datasets.cohort import Entry
from mi_dl.targets.infarction import MI, SITE, TEN_SITES, site_target
from mi_dl.targets.kinds import BINARY, UNKNOWN
from mi_dl.targets.labels import labels_of
from mi_dl.targets.target import Target, reported


@dataclass(frozen=True, eq=False)
class Strata:
    """Of records, patients or beats.

    Attributes:
        first: the class in the first target, or UNKNOWN. Rarer ones, and the positive, are higher.
        rest: the other labels, as text.
        names: of the two classes that every set must have, if the first target is binary.
    """

    first: np.ndarray
    rest: np.ndarray
    names: tuple[str, ...] = ()

    @property
    def classes(self) -> list[int]:
        """In the order in which they are drawn."""
        known = range(len(self.names) or self.first.max(initial=UNKNOWN) + 1)
        return [*known, *[UNKNOWN] * bool((self.first == UNKNOWN).any())]

    def __getitem__(self, places: np.ndarray) -> "Strata":
        return replace(self, first=self.first[places], rest=self.rest[places])

    def of_units(self, unit: np.ndarray) -> "Strata":
        """A patient has the highest class of any record, and the commonest labels of those."""
        counts: list[Counter[tuple[int, str]]] = [Counter() for _ in range(unit.max() + 1)]
        for index, *label in zip(unit, self.first.tolist(), self.rest.tolist(), strict=True):
            counts[index][label[0], label[1]] += 1
        chosen = [max(own, key=lambda label: (label[0], own[label], label[1])) for own in counts]
        first, rest = map(np.array, zip(*chosen, strict=True))
        return replace(self, first=first, rest=rest)

    def keys(self) -> list[tuple[bool | None, str]]:
        """The labels of each, in a form that does not depend on the others."""
        binary = self.first.tolist() if self.names else [UNKNOWN] * len(self.first)
        classes = (None if own == UNKNOWN else bool(own) for own in binary)
        return list(zip(classes, self.rest.tolist(), strict=True))


def _marks(target: Target, entries: Sequence[Entry]) -> np.ndarray:
    return target.kind.marks(labels_of(target, entries).truth, target.classes)


def _rarest_class(marks: np.ndarray) -> np.ndarray:
    """From 1 for the commonest; 0 for a record of a multilabel target that has none."""
    rank = 1 + np.argsort(np.argsort(-(marks == 1).sum(axis=0), kind="stable"))
    return np.where((marks == UNKNOWN).all(axis=1), UNKNOWN, (rank * (marks == 1)).max(axis=1))


def strata_of(entries: Sequence[Entry], targets: Sequence[Target]) -> Strata:
    if not targets:
        return Strata(np.zeros(len(entries), int), np.full(len(entries), ""))
    first, *others = (target for target in reported(targets) if target.name != SITE)
    if first == MI:  # so that MI has one split, whichever sites are learned
        others.insert(0, site_target(TEN_SITES))
    texts = [
        ["+".join(np.array(target.classes)[own == 1]) for own in _marks(target, entries)]
        for target in (others if first.kind is BINARY else [first, *others])
    ]
    rest = np.array([";".join(own[index] for own in texts) for index in range(len(entries))])
    if first.kind is not BINARY:
        return Strata(_rarest_class(_marks(first, entries)), rest)
    names = ("control", "MI") if first == MI else (first.words_for(0), first.words_for(1))
    return Strata(labels_of(first, entries).truth, rest, names)
