"""Records that hold the same signal, and the patients who are thereby one person."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from mi_dl.datasets.cohort import Entry
from mi_dl.targets.cells import class_key, is_blank

# The difference between duplicates, as a share of the signal. Rounding to 1 uV makes about 0.003.
_TOLERANCE = 0.02
_LISTED = 3


@dataclass(frozen=True)
class Copies:
    """Each of `groups` holds the rising indices of two or more entries with one signal."""

    groups: tuple[tuple[int, ...], ...] = ()

    def originals(self, entries: int) -> np.ndarray:
        """For each entry, the index of the first with its signal."""
        first = np.arange(entries)
        for group in self.groups:
            first[list(group)] = group[0]
        return first

    def with_patients_joined(self, entries: Sequence[Entry]) -> Sequence[Entry]:
        """Patients who share a signal, directly or through others, take the first one's name."""
        if not self.groups:
            return entries
        patients = [entry.patient for entry in entries]
        _, first, own = np.unique(patients, return_index=True, return_inverse=True)
        partners = np.concatenate([first[own], self.originals(len(entries))])
        links = np.column_stack([np.tile(np.arange(len(entries)), 2), partners])
        leaders = _first_linked(links, len(entries))
        return [
            replace(entry, patient=patients[leader])
            for entry, leader in zip(entries, leaders, strict=True)
        ]

    def remarks(self, entries: Sequence[Entry]) -> dict[int, str]:
        """What records.csv says of each duplicate."""
        return {
            index: f"The same signal as {entries[group[index == group[0]]].name}."
            for group in self.groups
            for index in group
        }

    def notes(
        self, entries: Sequence[Entry], treatment: str, columns: Sequence[str] = ()
    ) -> list[str]:
        """`treatment` is a sentence on what was done about them, and `columns` hold labels."""
        groups = [[entries[index] for index in group] for group in self.groups]
        if not groups:
            return []
        notes = [
            f"{sum(map(len, groups))} records hold the same signal as another "
            f"({_examples(groups)}); records.csv marks them. {treatment}"
        ]
        if disputed := [group for group in groups if _labels_differ(group, columns)]:
            notes.append(
                f"Duplicates of one signal have different labels ({_examples(disputed)}). Each "
                "keeps its own, so one of them is wrong: correct or remove it."
            )
        return notes


NO_COPIES = Copies()


def _labels_differ(group: Sequence[Entry], columns: Sequence[str]) -> bool:
    diagnoses = [entry.diagnosis for entry in group if entry.diagnosis]
    said: list[set[object]] = [
        {one.mi for one in diagnoses},
        {one.site for one in diagnoses if one.site},
    ]
    for column in columns:
        cells = (entry.cell(column) or "" for entry in group)
        said.append({class_key(cell) for cell in cells if not is_blank(cell)})
    return any(len(own) > 1 for own in said)


def _examples(groups: Sequence[Sequence[Entry]]) -> str:
    def some(parts: Sequence[str], separator: str) -> str:
        more = [f"{len(parts) - _LISTED} more"] * (len(parts) > _LISTED)
        return separator.join([*parts[:_LISTED], *more])

    return some([some([entry.name for entry in group], " = ") for group in groups], "; ")


def _first_linked(links: np.ndarray, count: int) -> np.ndarray:
    """For each of `count` items, the first that a chain of (links, 2) leads to."""
    graph = coo_array((np.ones(len(links), bool), tuple(links.T)), shape=(count, count))
    component = connected_components(graph, directed=False)[1]
    return np.unique(component, return_index=True)[1][component]


def _directions(
    sketches: np.ndarray, members: np.ndarray, leads: np.ndarray
) -> tuple[KDTree, np.ndarray]:
    """The `members` that are not flat in all `leads`, as points at distance 1 from the origin."""
    points = sketches[np.ix_(members, leads)].sum(axis=1)
    lengths = np.linalg.norm(points, axis=1)
    live = lengths > 0
    return KDTree(points[live] / lengths[live, None]), members[live]


def _matches(sketches: np.ndarray) -> Iterator[np.ndarray]:
    """(pairs, 2) of records that agree in the leads that both have."""
    lead_sets, own = np.unique(np.isfinite(sketches[:, :, 0]), axis=0, return_inverse=True)
    for pair in itertools.combinations_with_replacement(range(len(lead_sets)), 2):
        shared = np.flatnonzero(lead_sets[list(pair)].all(axis=0))
        (tree, ours), (other, theirs) = (
            _directions(sketches, np.flatnonzero(own == side), shared) for side in pair
        )
        near = tree.sparse_distance_matrix(other, _TOLERANCE, output_type="ndarray")
        yield np.column_stack([ours[near["i"]], theirs[near["j"]]])


def find_copies(sketches: np.ndarray) -> Copies:
    """`sketches` holds the `sketch_of` each entry."""
    groups: dict[int, list[int]] = {}
    firsts = _first_linked(np.concatenate(list(_matches(sketches))), len(sketches))
    for index, first in enumerate(firsts.tolist()):
        groups.setdefault(first, []).append(index)
    return Copies(tuple(tuple(group) for group in groups.values() if len(group) > 1))
