"""Several cohorts as one, in which names and patients stay apart."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from mi_dl.datasets.cohort import Cohort, Entry
from mi_dl.records.source import Source

_HOSPITALS = {"ptb": "PTB", "ptb-xl": "PTB-XL"}
_REPEATED = "already in an earlier root"


def _origins(cohorts: Sequence[Cohort]) -> list[str]:
    """A name for each that does not change when its folder moves.

    Two parts of one public set share theirs, as their patients are the same people.
    """
    counts: Counter[str] = Counter()
    origins: list[str] = []
    for cohort in cohorts:
        if cohort.is_public:
            origins.append(cohort.kind)
        else:
            kind = "synthetic" if cohort.synthetic else cohort.kind
            counts[kind] += 1
            origins.append(f"{kind}-{counts[kind]}")
    return origins


def combine(cohorts: Sequence[Cohort]) -> Cohort:
    """A record that several of them hold is taken from the first."""
    entries: dict[str, Entry] = {}
    left_out: dict[str, str] = {}
    earlier_files: set[Path] = set()
    for cohort, origin in zip(cohorts, _origins(cohorts), strict=True):
        left_out |= {f"{origin}/{name}": why for name, why in cohort.left_out.items()}
        files = [Source(entry.path).main.resolve() for entry in cohort.entries]
        for entry, file in zip(cohort.entries, files, strict=True):
            name = f"{origin}/{entry.name}"
            if name in entries or file in earlier_files:
                left_out[f"{name} in {cohort.root}"] = _REPEATED
                continue
            entries[name] = replace(
                entry,
                name=name,
                patient=f"{origin} {entry.patient}",
                groups={"hospital": _HOSPITALS.get(origin, origin), **entry.groups},
                origin=origin,
            )
        earlier_files.update(files)
    return Cohort(
        "combined",
        " and ".join(str(cohort.root) for cohort in cohorts),
        tuple(entries.values()),
        {name: why for name, why in left_out.items() if name not in entries},
        any(cohort.synthetic for cohort in cohorts),
        tuple(note for cohort in cohorts for note in cohort.notes),
    )
