"""The rows that are measured, and what follows from those of them that are in use."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import compress
from typing import Any

import numpy as np

from mi_dl.dsp.arrays import look_up, when
from mi_dl.records.lead_sets import LIMBS
from mi_dl.records.leads import (
    LIMB_WEIGHTS,
    STANDARD_LEADS,
    can_provide,
    providable,
    select_leads,
    source_leads,
)
from mi_dl.records.record import Record


@dataclass(frozen=True)
class Layout:
    """`rows` are in the usual order, with no limb lead, one or all six. Sets of them are masks."""

    rows: tuple[str, ...]
    fs: float
    needed: tuple[str, ...]
    any_leads: bool = False
    fs_stated: bool = False

    def mask(self, leads: Collection[str]) -> np.ndarray:
        return np.array([lead in leads for lead in self.rows])

    def names(self, mask: np.ndarray) -> tuple[str, ...]:
        return tuple(compress(self.rows, mask.tolist()))

    def arrange(self, record: Record) -> np.ndarray:
        """Its signal as these rows, with zeros for those that it lacks."""
        own = dict(zip(record.leads, record.signal, strict=True))
        none = np.zeros_like(record.signal[0])
        return np.stack([own.get(lead, none) for lead in self.rows])

    @cached_property
    def limbs(self) -> np.ndarray:
        return self.mask(LIMB_WEIGHTS)

    @property
    def all_limbs(self) -> bool:
        return self.rows[:LIMBS] == STANDARD_LEADS[:LIMBS]

    @cached_property
    def voting(self) -> np.ndarray:
        """Frank leads do not vote beside all twelve, so a record and its 12-lead twin agree."""
        return self.mask(STANDARD_LEADS if can_provide(self.rows, STANDARD_LEADS) else self.rows)

    @cached_property
    def bits(self) -> np.ndarray:
        return self.limbs << np.arange(len(self.rows))

    def by_limbs(self, leads: Any, answer: Callable[["Layout", tuple[str, ...]], Any]) -> Any:
        """The `answer` for the limb leads among `leads`, together with all other rows."""
        return look_up(leads @ self.bits, 1 << LIMBS, partial(_answer, self, answer))


@lru_cache(maxsize=1024)
def _answer(layout: Layout, answer: Callable[[Layout, tuple[str, ...]], Any], number: int) -> Any:
    return answer(layout, layout.names((number & layout.bits > 0) | ~layout.limbs))


def needed_rows(layout: Layout, leads: tuple[str, ...]) -> np.ndarray:
    return layout.mask(source_leads(leads, layout.needed))


@lru_cache(maxsize=256)
def mixing(layout: Layout, leads: tuple[str, ...], wanted: tuple[str, ...] = ()) -> np.ndarray:
    """(wanted or rows, rows): gives them from `leads`, and zeros for those that do not follow."""
    wanted = wanted or layout.rows
    units = np.eye(len(layout.rows), dtype=np.float32)[layout.mask(leads)]
    matrix = np.zeros((len(wanted), len(layout.rows)), np.float32)
    if names := providable(leads, wanted):
        derived = select_leads(Record(units, leads, layout.fs), names)
        matrix[[*map(wanted.index, names)]] = derived.signal
    return matrix


class Leads:
    """The `measured` rows that are in use, the `available` ones that follow from them too, and the
    `sources` of the model's leads, whose faults alone count.
    """

    def __init__(self, layout: Layout, measured: np.ndarray) -> None:
        self.layout = layout
        self.measured = self.sources = measured
        self.limb_count = np.count_nonzero(measured & layout.limbs)
        self.available = measured | (layout.limbs & (self.limb_count > 1))
        if not layout.any_leads:
            self.sources = measured & layout.by_limbs(measured, needed_rows)

    def derive(self, signal: np.ndarray) -> np.ndarray:
        """With every available row filled in; `signal` itself if they are all measured."""
        derived = self.available & ~self.measured
        return when(derived, lambda: self.layout.by_limbs(self.measured, mixing) @ signal, signal)
