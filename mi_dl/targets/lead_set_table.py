"""The calibration, thresholds and strength of a model for each set of leads: lead_sets.csv."""

import csv
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from mi_dl.records.lead_sets import SETS, set_name
from mi_dl.storage import csv_text
from mi_dl.targets.calibration import OPERATING_POINTS, Calibration
from mi_dl.targets.infarction import MI
from mi_dl.targets.kinds import BINARY
from mi_dl.targets.target import Target

_AUROC = "auroc"


def _headings(target: Target) -> list[list[str]]:
    """For each of its columns: those of any thresholds, then of the scale and the bias."""
    points = OPERATING_POINTS if target.has_thresholds else ()
    if target == MI:
        return [[*points, "MI scale", "MI bias"]]
    names = [f"{target.name}: {name}" for name in target.classes]
    if target.is_built_in or target.kind is BINARY:
        names = list(target.classes) if target.is_built_in else [f"{target.name}:"]
    return [[f"{name} {part}" for part in (*points, "scale", "bias")] for name in names]


def by_lead_set(targets: Iterable[Target]) -> list[Target]:
    """Those that the table calibrates. A multiclass target has no threshold to move."""
    return [target for target in targets if target.kind.has_thresholds]


@dataclass(frozen=True, eq=False)
class LeadSetTable:
    """Its columns have a row for each number of `records.lead_sets`, from the validation records.

    Row 0, which has no lead, repeats that of all twelve.
    """

    columns: dict[str, np.ndarray]

    @classmethod
    def of(cls, auroc: np.ndarray, parts: Iterable[tuple[Target, Calibration]]) -> "LeadSetTable":
        columns = {_AUROC: auroc}
        for target, own in parts:
            values = own.pairs
            if target.has_thresholds:
                values = np.concatenate([own.thresholds, values], axis=-1)
            columns |= zip(
                np.ravel(_headings(target)).tolist(), values.reshape(SETS, -1).T, strict=True
            )
        return cls(columns)

    @classmethod
    def mean_of(cls, tables: Sequence["LeadSetTable"]) -> "LeadSetTable":
        """For a model of several folds, with the columns that all of them have."""
        shared = [name for name in tables[0].columns if all(name in one.columns for one in tables)]
        return cls({name: np.mean([one.columns[name] for one in tables], 0) for name in shared})

    @property
    def auroc(self) -> np.ndarray:
        """Of the model's first target."""
        return self.columns[_AUROC]

    def calibration(self, target: Target) -> Calibration:
        """With a first axis for the set of leads."""
        values = np.array([[self.columns[name] for name in own] for own in _headings(target)])
        values = values.transpose(2, 0, 1)
        thresholds = values[..., :2] if target.has_thresholds else np.empty((SETS, 0, 2))
        return Calibration(values[..., -2], values[..., -1], thresholds)

    def to_csv(self) -> str:
        values = np.column_stack(list(self.columns.values())).tolist()
        rows = [[set_name(number), *row] for number, row in enumerate(values)]
        return csv_text(["leads", *self.columns], rows)

    @classmethod
    def from_csv(cls, text: str, targets: Iterable[Target]) -> "LeadSetTable":
        """Raises ValueError for anything but what `to_csv` wrote of these targets."""
        (_, *header), *rows = csv.reader(text.splitlines())
        values = np.array([row[1:] for row in rows], dtype=np.float64)
        needed = {name for one in by_lead_set(targets) for own in _headings(one) for name in own}
        whole = {_AUROC, *needed} <= set(header) and values.shape == (SETS, len(header))
        if not (whole and np.isfinite(values).all()):
            raise ValueError("not a table of all lead sets")
        return cls(dict(zip(header, values.T, strict=True)))
