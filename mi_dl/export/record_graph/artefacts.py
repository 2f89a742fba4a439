"""Those parts of `quality.artefacts` that cost beats or leads. The rest only warns."""

from dataclasses import dataclass

from mi_dl.export.record_graph.ecg_likeness import slow_copy, smooth_and_slope
from mi_dl.export.record_graph.statistics import (
    blocks,
    inward_windows,
    lower_quartile_among,
    median_among,
    ranked,
    upper_median,
)
from mi_dl.graphs.control_flow import choose
from mi_dl.graphs.values import FLOAT, Value, arange, maximum, where
from mi_dl.quality import artefacts as rules
from mi_dl.quality.ecg_likeness import slow_factor

_FAR = 1e30


@dataclass(frozen=True, eq=False)
class Artefacts:
    """`wild` is (leads, chunks), `wide` marks leads that swing beyond any heart throughout."""

    wild: Value
    wide: Value
    drowned: Value
    chunk: int

    def bursts(self, length: Value) -> Value:
        return self.drowned.take_clipped(arange(length) // self.chunk)

    def wild_rows(self, cut: Value) -> Value:
        """`cut` says whether the bursts are cut out."""
        return ((self.wild & ~(self.drowned & cut)).mean(1) > rules.NOISY_SHARE) | self.wide


def _nearby(values: Value, reach: int) -> Value:
    """(leads, chunks) -> (chunks, width, leads)."""
    return values.transpose().take(inward_windows(values.size(), reach))


def find_artefacts(signal: Value, missing: Value, leads: Value, fs: float) -> Artefacts:
    """Of the `leads` that are marked. `signal` and `missing` are as `mend_gaps` gives them."""
    slow = slow_copy(signal, fs)
    smooth, slope = smooth_and_slope(slow)
    heights = blocks(abs(slope), rules.CHUNK).max(2)
    count = heights.size()

    def outside_gaps() -> list[Value]:
        touched = smooth_and_slope(slow_copy(missing.astype(FLOAT), fs))[0]
        holed = blocks(touched[:, :-2] + touched[:, 2:], rules.CHUNK).max(2)
        return [_nearby(holed, rules.REACH).max(1).transpose().equals(0) & leads[:, None]]

    (known,) = choose(missing.size() > 1, outside_gaps, [(heights >= 0) & leads[:, None]])
    floor = ranked(_nearby(heights, rules.REACH), 1, axis=1).transpose()
    complexes = lower_quartile_among(_nearby(heights, 8).max(1).transpose(), known)
    quiet = lower_quartile_among(floor, known)
    noisy = known & (floor > maximum(rules.OVER_QUIET * quiet, rules.OF_COMPLEX * complexes))

    def moving() -> list[Value]:
        means = blocks(smooth, rules.CHUNK)[:, :count].mean(2) / 4
        level = upper_median(_nearby(means, rules.REACH), axis=1).transpose()
        top, bottom = (_nearby(where(known, side, -_FAR), 4).max(1) for side in (level, -level))
        wild = (top + bottom).transpose() > maximum(complexes, rules.WILD_MV)
        sizes = blocks(slow[:, 2:], rules.CHUNK)[:, :count].ptp(2)
        swings = lower_quartile_among(_nearby(sizes, 8).max(1).transpose(), known)[:, 0]
        calm = known.any(1) & (swings < rules.CALM_SWING_MV)
        widest = maximum(rules.WILD_RATIO * median_among(swings, calm), rules.WILD_SWING_MV)
        return [wild, known.any(1) & calm.any() & (swings > widest)]

    moves = (slow.ptp(1) > rules.WILD_MV).any()
    wild, wide = choose(moves, moving, [noisy & False, leads & False])
    drowned = 2 * (noisy | wild).sum(0) > leads.sum()
    drowned &= drowned.take(inward_windows(count, 2)).all(1)
    drowned = drowned.take(inward_windows(count, 4)).any(1)
    return Artefacts(wild, wide, drowned, rules.CHUNK * slow_factor(fs))
