"""The measures of `quality.ecg_likeness`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mi_dl.export.record_graph.statistics import (
    around,
    blocks,
    median,
    quartiles,
    ranked,
    upper_median,
)
from mi_dl.graphs.values import INT, Value, arange, maximum, minimum
from mi_dl.quality import faults
from mi_dl.quality.ecg_likeness import HALF_QRS_SECONDS, HALF_WINDOW_SECONDS, slow_factor

_TINY = 1e-20


@dataclass(frozen=True, eq=False)
class OfAllLeads:
    """The measures that depend on which leads count."""

    overall_likeness: Value
    pitch: Value
    unevenness: Value


@dataclass(frozen=True, eq=False)
class Likeness:
    """The fields of `EcgLikeness` by lead, so that the rules of `faults` apply to it as they are.

    Attributes:
        local_contrast: (peaks, leads).
        shape: (window, leads).
        correlations: (steps, peaks, leads), of each beat with those after it.
        norms, changes: (peaks, leads), the size of a beat's slope and the squares of its steps.
    """

    contrast: Value
    background: Value
    local_contrast: Value
    likeness: Value
    products: Value
    shape: Value
    richness: Value
    echo: Value
    correlations: Value
    norms: Value
    changes: Value

    def rows(self, rule: Any) -> Value:
        """`rule` is one of `faults` that needs nothing but operators."""
        return rule(self)

    def beatless(self) -> Value:
        return self.rows(faults.beatless_rows)

    def over(self, rows: Value, fs: float) -> OfAllLeads:
        weights = rows / maximum(rows.sum(), 1)
        change = (self.changes @ weights) / maximum(self.norms.square() @ weights, _TINY)
        angle = minimum(upper_median(change).sqrt() / 2, 1).op("Asin")
        low, middle, high = quartiles(self.norms @ weights)
        return OfAllLeads(
            overall_likeness=upper_median((self.correlations @ weights).max(0)),
            pitch=angle * (fs / slow_factor(fs) / np.pi),
            unevenness=(high - low) / (middle + _TINY),
        )


def slow_copy(signal: Value, fs: float) -> Value:
    factor = slow_factor(fs)
    return blocks(signal, factor).mean(2) if factor > 1 else signal


def smooth_and_slope(slow: Value) -> tuple[Value, Value]:
    smooth = slow[:, :-2] + 2 * slow[:, 1:-1] + slow[:, 2:]
    return smooth, smooth[:, 2:] - smooth[:, :-2]


def _richness(waves: Value) -> Value:
    middle, sides = waves[3:-3], waves[:-6] + waves[6:]
    energy = middle.reduce("SumSquare", 0) + _TINY
    return sides.reduce("SumSquare", 0) / energy - ((middle * sides).sum(0) / energy).square()


def _echo(slope: Value, peaks: Value, mean_beat: Value, half: int) -> Value:
    usual = median((peaks[1:] - peaks[:-1]).astype(slope.dtype))
    reach = minimum(usual * 0.55, 6 * half).astype(INT)
    last = maximum(reach, half // 2)
    after = slope.take_clipped(peaks[:, None] - 2 + arange(last + half + 1, -half)).mean(0)
    windows = after.take(arange(last + 1, half // 2)[:, None] + np.arange(2 * half + 1))
    matches = (windows * mean_beat).sum(1).max(0)
    return matches / (mean_beat.reduce("SumSquare", 0) + _TINY) * (reach > half // 2)


def measure_likeness(slow: Value, fs: float, peaks: Value) -> Likeness:
    """`slow` is the `slow_copy` of a signal at `fs`, which has two `peaks` or more."""
    factor = slow_factor(fs)
    half, core = round(HALF_WINDOW_SECONDS * fs / factor), round(HALF_QRS_SECONDS * fs / factor)
    peaks, width = peaks.rint() // factor, 2 * core + 1
    smooth, slope = smooth_and_slope(slow)
    heights = blocks(abs(slope), width).max(2)
    between = ranked(heights, heights.size() // 3)
    nearby = ranked(heights.take_clipped(around(peaks // width, 4), axis=1), 2).transpose()

    slope = slope.transpose()  # a runtime gathers whole rows far sooner than single values
    spans = around(peaks - 2, half).clip(0, slope.size(0) - 1)
    beats = slope.take(spans)  # (peaks, window, leads)
    at_beats = abs(beats[:, half - core : half + core + 1]).max(1)
    typical = upper_median(at_beats, axis=0)
    norms = beats.reduce("SumSquare", 1).sqrt() + _TINY
    units, count = beats / norms[:, None], peaks.size()
    later = (arange(count) + arange(minimum(count, 4), 1)[:, None]) % count
    correlations = (units.take(later) * units).sum(2)

    flat, mean_beat = beats.op("Flatten", axis=2), beats.mean(0)
    shape = smooth.transpose().take(spans + 1).mean(0) / 4
    return Likeness(
        contrast=typical / (between + 1e-3 * typical + _TINY),
        background=between,
        local_contrast=at_beats / (nearby + 1e-3 * at_beats + _TINY),
        likeness=upper_median(correlations.max(0), axis=0),
        products=flat.transpose() @ flat,
        shape=shape - shape[:1],
        richness=_richness(mean_beat),
        echo=_echo(slope, peaks, mean_beat, half),
        correlations=correlations,
        norms=norms,
        changes=(beats[:, 1:] - beats[:, :-1]).reduce("SumSquare", 1),
    )
