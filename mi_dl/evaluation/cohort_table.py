"""cohort.csv: who is in each set, as the first table of a paper describes them."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mi_dl.datasets.cohort import Entry
from mi_dl.evaluation.scores import sample_sd
from mi_dl.storage import csv_text, write_text
from mi_dl.targets.kinds import is_scored
from mi_dl.targets.labels import labels_of
from mi_dl.targets.target import Target, reported


def _described(entries: Sequence[Entry], targets: Sequence[Target]) -> dict[str, Any]:
    """Everything but `patients` counts records, as a patient's age and label can change."""
    ages = [entry.age for entry in entries if entry.age is not None]
    sexes = [entry.sex for entry in entries]
    row = {
        "patients": len({entry.patient for entry in entries}),
        "records": len(entries),
        "age_mean": float(np.mean(ages)) if ages else None,
        "age_sd": sample_sd(ages),
        "age_unknown": len(entries) - len(ages),
        "female": sexes.count("female"),
        "male": sexes.count("male"),
        "sex_unknown": sexes.count(None),
    }
    for target in reported(targets):
        truth = labels_of(target, entries).truth
        counts = (target.kind.marks(truth, target.classes) == 1).sum(axis=0).tolist()
        row |= {f"{target.name}: {c}": n for c, n in zip(target.classes, counts, strict=True)}
        row[f"{target.name} not scored"] = int((~is_scored(truth)).sum())
    return row


def write_cohort_table(
    folder: Path,
    sets: Iterable[tuple[int, str, Sequence[Entry]]],
    targets: Sequence[Target],
    about: Mapping[str, Any],
) -> None:
    """A row for each of `sets`, which are a fold, the name of a set and its records."""
    context = {"split": about["split"], "warning": " ".join(about["warnings"])}
    rows = [
        {"fold": fold, "set": name, **_described(entries, targets), **context}
        for fold, name, entries in sets
        if entries
    ]
    write_text(folder / "cohort.csv", csv_text(list(rows[0]), (list(r.values()) for r in rows)))
