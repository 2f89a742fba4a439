"""The calibration, thresholds and strength of a model for each set of leads: lead_sets.csv."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mi_dl.records.lead_sets import SETS, set_name
from mi_dl.storage import csv_text

_FIRST_COLUMNS = ("auroc", "balanced", "high-sensitivity", "MI scale", "MI bias")


@dataclass(frozen=True, eq=False)
class LeadSetTable:
    """One row for each number of `records.lead_sets`, all from the validation records.

    Row 0, which has no lead, repeats that of all twelve.
    """

    findings: tuple[str, ...]
    values: np.ndarray

    @property
    def auroc(self) -> np.ndarray:
        return self.values[:, 0]

    @property
    def thresholds(self) -> np.ndarray:
        """(sets, 2): the balanced and the high-sensitivity one."""
        return self.values[:, 1:3]

    @property
    def scales(self) -> np.ndarray:
        """(sets, 1 + findings), MI first."""
        return self.values[:, 3::2]

    @property
    def biases(self) -> np.ndarray:
        return self.values[:, 4::2]

    @property
    def scales_and_biases(self) -> np.ndarray:
        """(sets, 1 + findings, 2)."""
        return np.stack([self.scales, self.biases], axis=-1)

    def with_scales_and_biases(self, findings: tuple[str, ...], own: np.ndarray) -> "LeadSetTable":
        return LeadSetTable(findings, np.hstack([self.values[:, :3], own.reshape(SETS, -1)]))

    @classmethod
    def mean_of(cls, tables: Sequence["LeadSetTable"], findings: tuple[str, ...]) -> "LeadSetTable":
        """For a model of several folds, each of which has at least these `findings`."""
        kept = _header(findings)[1:]
        parts = [t.values[:, [_header(t.findings).index(n) - 1 for n in kept]] for t in tables]
        return cls(findings, np.mean(parts, axis=0))

    def to_csv(self) -> str:
        rows = [[set_name(number), *row] for number, row in enumerate(self.values.tolist())]
        return csv_text(_header(self.findings), rows)

    @classmethod
    def from_csv(cls, text: str) -> "LeadSetTable":
        """Raises ValueError for anything but what `to_csv` wrote."""
        header, *rows = csv.reader(text.splitlines())
        findings = tuple(name.removesuffix(" scale") for name in header[6::2])
        values = np.array([row[1:] for row in rows], dtype=np.float64)
        whole = header == _header(findings) and values.shape == (SETS, len(header) - 1)
        if not (whole and np.isfinite(values).all()):
            raise ValueError("not a table of all lead sets")
        return cls(findings, values)


def _header(findings: Sequence[str]) -> list[str]:
    own = [f"{name} {part}" for name in findings for part in ("scale", "bias")]
    return ["leads", *_FIRST_COLUMNS, *own]
