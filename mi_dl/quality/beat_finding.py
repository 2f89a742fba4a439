"""The R peaks of a recording, and which leads show them."""

from typing import Any

import numpy as np

from mi_dl.dsp.arrays import at_least, possibly, remembered, repeat
from mi_dl.dsp.r_peaks import mark_beats
from mi_dl.quality.copies import SignalCopies
from mi_dl.quality.heartbeat import MIN_BEATS, buried_beats
from mi_dl.quality.layout import Leads
from mi_dl.quality.likeness import Likeness, Pooled, measure_likeness


def detect(
    copies: SignalCopies, voters: np.ndarray, least: int = MIN_BEATS
) -> tuple[np.ndarray, Any, Likeness]:
    """The peaks that `voters` see, filled up to `least`; their true count; their measures."""

    def work() -> tuple[np.ndarray, Any, Likeness]:
        found = mark_beats(copies.bands, voters, copies.fs, copies.signal.shape[1])
        peaks = at_least(found, least)
        return peaks, found.shape[0], measure_likeness(copies, peaks)

    # So leaving out a lead that had no vote does not start the search again.
    return remembered(voters, copies.beats, work)


class Beats:
    """Flat leads have no vote. If some voters show no beats, the others are asked again.

    Attributes:
        peaks, count, likeness: as `detect` gives them.
        flat, beatless, good: each available lead is one of these.
        unheard: whether no voter is left.
        of_all, of_good: the available leads together, and the good ones.
        buried: the peaks that are lost in noise.
    """

    def __init__(self, copies: SignalCopies, leads: Leads) -> None:
        self.flat = leads.available & copies.flat
        moving = leads.available & ~copies.flat
        voters = moving & leads.layout.voting

        def ask(asked: np.ndarray) -> tuple[Any, np.ndarray, list[Any]]:
            peaks, count, likeness = detect(copies, asked)
            dropped = voters & ~asked
            beatless = moving & np.where(voters & dropped.any(), dropped, likeness.beatless)
            again = (beatless & asked).any() & (count >= MIN_BEATS)
            return again, voters & ~beatless, [peaks, count, ~asked.any(), beatless, *likeness]

        self.peaks, self.count, self.unheard, self.beatless, *fields = repeat(voters, 2, ask)
        self.likeness = likeness = Likeness(*fields)
        self.good = good = moving & ~self.beatless
        self.of_all = self.of_good = Pooled(likeness, leads.available, copies)
        if possibly(leads.available & ~good):
            self.of_good = Pooled(likeness, good, copies)
        self.buried = buried_beats(likeness, good & voters, self.of_all)
