"""What a record's labels say beside MI and its site: the walls, and what can mimic an infarct."""

from collections.abc import Sequence

import numpy as np

from mi_dl.datasets.cohort import Entry
from mi_dl.datasets.injury import InjuredEntry

UNKNOWN = -1
# By PTB-XL's codes, which the other data sets' labels are put into.
WALLS = {
    "anterior": {"AMI", "ASMI", "ALMI", "INJAS", "INJAL"},
    "inferior": {"IMI", "ILMI", "IPMI", "IPLMI", "INJIN", "INJIL"},
    "lateral": {"LMI", "ALMI", "ILMI", "PLMI", "IPLMI", "INJLA", "INJAL", "INJIL"},
    "posterior": {"PMI", "IPMI", "PLMI", "IPLMI"},
}
MIMICS = {
    "left bundle branch block": {"CLBBB", "ILBBB"},
    "pacing": {"PACE"},
    "ventricular hypertrophy": {"LVH", "RVH"},
    "pre-excitation": {"WPW"},
}
_WALL_CODES = frozenset().union(*WALLS.values())


def _findings(entry: Entry) -> dict[str, bool]:
    """Those that the labels settle."""
    # A site may stand for a nearby one, so the statements come first.
    codes = _WALL_CODES.intersection(entry.statements) or set(entry.sites)
    known: dict[str, bool] = {}
    if codes or not entry.mi:
        known |= {wall: not own.isdisjoint(codes) for wall, own in WALLS.items()}
    if entry.healthy or (entry.statements and not isinstance(entry, InjuredEntry)):
        known |= {name: not own.isdisjoint(entry.statements) for name, own in MIMICS.items()}
    return known


def finding_labels(entries: Sequence[Entry], names: Sequence[str]) -> np.ndarray:
    """(entries, names) of 1, 0 and UNKNOWN."""
    rows = [[known.get(name, UNKNOWN) for name in names] for known in map(_findings, entries)]
    return np.array(rows, dtype=np.float32).reshape(len(entries), len(names))
