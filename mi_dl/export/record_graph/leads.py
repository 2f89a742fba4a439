"""What follows from the input rows that are there, looked up by the set of limb leads.

The tables are filled by the functions that `predict` uses.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from mi_dl.features.preprocessing import Preprocessing
from mi_dl.graphs.values import Value
from mi_dl.quality.needed_leads import source_leads
from mi_dl.records.leads import LIMB_WEIGHTS, can_provide, select_leads
from mi_dl.records.record import Record


@dataclass(frozen=True)
class Layout:
    """`rows` names the rows of the input, at `fs`. A `measured` argument marks some of them."""

    rows: tuple[str, ...]
    fs: float
    settings: Preprocessing

    @property
    def limbs(self) -> np.ndarray:
        return np.array([lead in LIMB_WEIGHTS for lead in self.rows])

    def look_up(self, measured: Value, answer: Callable[[list[str]], Any]) -> Value:
        """`answer` is asked with each set of limb leads, together with all other rows."""
        bits = np.where(self.limbs, 1 << np.arange(len(self.rows)), 0)
        sets = ((number & bits > 0) | ~self.limbs for number in range(bits.sum() + 1))
        table = np.array([answer(list(compress(self.rows, members))) for members in sets])
        return measured.recorder.value(table).take((measured * bits).sum())

    def mixing(self, measured: Value, wanted: Sequence[str]) -> Value:
        """(wanted, rows): gives the `wanted` leads, and zeros for those that do not follow."""

        def weights(leads: list[str]) -> np.ndarray:
            units = np.eye(len(self.rows), dtype=np.float32)[[*map(self.rows.index, leads)]]
            matrix = np.zeros((len(wanted), len(self.rows)))
            if names := [lead for lead in wanted if can_provide(leads, [lead])]:
                derived = select_leads(Record(units, tuple(leads), self.fs), names)
                matrix[[*map(wanted.index, names)]] = derived.signal
            return matrix

        return self.look_up(measured, weights) * measured

    def available(self, measured: Value) -> Value:
        return measured | (((measured & self.limbs).sum() > 1) & self.limbs)

    def sources(self, measured: Value) -> Value:
        """The rows whose faults count."""
        if self.settings.any_leads:
            return measured
        needed = self.settings.leads
        return self.look_up(measured, lambda leads: np.isin(self.rows, source_leads(leads, needed)))

    def suffice(self, measured: Value) -> Value:
        if self.settings.any_leads:
            return measured.any()
        limbs_do = self.look_up(measured, lambda leads: can_provide(leads, self.settings.leads))
        return limbs_do & ~(self.sources(measured) & ~measured).any()
