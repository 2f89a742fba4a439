"""Which leads and beats are fit for a prediction: `quality.inspection` for a rhythm strip."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mi_dl.graphs.control_flow import loop
from mi_dl.graphs.values import Value
from mi_dl.quality.checks import Check
from mi_dl.quality.findings import Refusal, Unfit
from mi_dl.quality.gaps import bridge_short_gaps, mark_dropouts
from mi_dl.quality.layout import Layout, Leads, needed_rows
from mi_dl.quality.limb_law import column_order
from mi_dl.quality.measures import Measures, Strip
from mi_dl.quality.rules import must_cut, strip_checks
from mi_dl.records.leads import can_provide

# Beyond any amplifier. Larger values count as missing, so that no sum of squares overflows.
_MAX_MILLIVOLTS = 1e6


class Checked(NamedTuple):
    """`signal` has its gaps and bursts bridged, and `leads` marks the rows that were kept."""

    usable: Value
    signal: Value
    leads: Any
    peaks: Any


def _judge(checks: Iterable[Check], leads: Any) -> tuple[Any, Any]:
    """Whether all passed, and the unfit leads. A graph cannot raise, so later faults are masked."""
    passed, unfit = leads.any(), leads & False
    for kind, holds, *_ in checks:
        if isinstance(kind, Unfit):
            unfit |= holds & passed
        if isinstance(kind, Unfit | Refusal):
            passed &= ~holds.any()
    return passed, unfit


def inspect_signal(signal: Any, layout: Layout) -> Checked:
    """Each turn of the loop leaves out unfit leads, or cuts out bursts of noise, or is the last."""
    signal = np.where(np.abs(signal) < _MAX_MILLIVOLTS, signal, np.nan)
    live = np.fmax.reduce(signal, axis=1) > np.fmin.reduce(signal, axis=1)
    signal = bridge_short_gaps(np.where(live[:, None], signal, 0.0), layout.fs)
    signal = mark_dropouts(signal, layout.fs, live)
    strip = Strip(signal, live, layout)
    if layout.all_limbs:
        strip = Strip(signal[column_order(strip)], live, layout)

    def attempt(_: Value, state: list[Any]) -> list[Any]:
        kept, cut = state
        measures = Measures(strip, Leads(layout, kept), cut)
        (passed, unfit), cut = _judge(strip_checks(measures), kept), must_cut(measures)
        again = cut | (unfit.any() & layout.any_leads)
        peaks = measures.peaks[measures.used]
        return [again, kept & ~(unfit & ~cut), cut, passed, measures.signal, kept, peaks]

    *_, usable, whole, kept, peaks = loop(2 * len(layout.rows), [live, live.any() & False], attempt)
    if not layout.any_leads:
        usable &= layout.by_limbs(kept, lambda _, leads: can_provide(leads, layout.needed))
        usable &= ~(layout.by_limbs(kept, needed_rows) & ~kept).any()
    return Checked(usable, whole, kept, peaks)
