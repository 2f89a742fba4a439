"""Line charts and interval plots."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np
from markupsafe import Markup

from mi_dl.reports import svg

COLOURS = 8  # as many as style.css defines
_WIDTH, _HEIGHT = 300, 240
_LEFT, _RIGHT, _TOP, _BOTTOM = 46, 290, 8, 202


@dataclass(frozen=True)
class Series:
    """Series with one label share one entry of the legend; an empty label gives none."""

    label: str
    x: np.ndarray
    y: np.ndarray
    colour: int = 0
    line: bool = True
    dots: bool = False


@dataclass(frozen=True)
class Chart:
    """`legend` maps a label to its colour."""

    title: str
    image: Markup
    legend: dict[str, int]


def ticks(top: float, least_step: float = 0.0) -> np.ndarray:
    """Round values from 0 to at least `top`, in five steps or fewer."""
    rough = max(top / 5, least_step) or 1.0
    decade = 10.0 ** math.floor(math.log10(rough))
    step = next(size * decade for size in (1, 2, 5, 10) if size * decade >= rough * (1 - 1e-9))
    return step * np.arange(next(n for n in count(1) if n * step >= top * (1 - 1e-9)) + 1)


UNIT_TICKS = ticks(1.0)


def line_chart(
    title: str,
    labels: tuple[str, str],
    series: Sequence[Series],
    x_ticks: np.ndarray = UNIT_TICKS,
    y_ticks: np.ndarray = UNIT_TICKS,
    diagonal: bool = False,
) -> Chart:
    """Both axes run from 0 to their last tick."""

    def across(values: np.ndarray) -> np.ndarray:
        return _LEFT + (_RIGHT - _LEFT) * values / x_ticks[-1]

    def up(values: np.ndarray) -> np.ndarray:
        return _BOTTOM + (_TOP - _BOTTOM) * values / y_ticks[-1]

    parts = []
    for tick, x in zip(x_ticks, across(x_ticks), strict=True):
        parts.append(svg.line("grid", x, _TOP, x, _BOTTOM))
        parts.append(svg.text("middle", f"{tick:g}", x, _BOTTOM + 15))
    for tick, y in zip(y_ticks, up(y_ticks), strict=True):
        parts.append(svg.line("grid", _LEFT, y, _RIGHT, y))
        parts.append(svg.text("end", f"{tick:g}", _LEFT - 5, y + 4))
    parts.append(svg.text("middle", labels[0], (_LEFT + _RIGHT) / 2, _HEIGHT - 6))
    upright = f"translate(11 {(_TOP + _BOTTOM) / 2}) rotate(-90)"
    parts.append(svg.element("text", "middle", labels[1], transform=upright))
    if diagonal:
        parts.append(svg.line("guide", _LEFT, _BOTTOM, _RIGHT, _TOP))
    for one in series:
        xs, ys, colour = across(one.x), up(one.y), f"colour-{one.colour % COLOURS}"
        if one.line:
            parts.append(svg.curve(f"series {colour}", xs, ys))
        if one.dots:
            parts += [
                svg.element("circle", f"dot {colour}", cx=x, cy=y, r=3)
                for x, y in zip(xs, ys, strict=True)
                if np.isfinite(y)
            ]
    legend = {one.label: one.colour % COLOURS for one in series if one.label}
    return Chart(title, svg.drawing("chart", title, _WIDTH, _HEIGHT, *parts), legend)


def interval_plot(value: float | None, interval: Sequence[float] | None) -> Markup:
    """A value and its interval on a line from 0 to 1. What lies outside sits at the edge."""
    if value is None:
        return Markup()
    middle, low, high = 5 + 110 * np.clip([value, *(interval or (value, value))], 0, 1)
    parts = [
        svg.line("grid", 5, 6, 115, 6),
        *(svg.line("grid", x, 1, x, 11) for x in (5, 60, 115)),
        svg.line("series colour-0", low, 6, high, 6),
        svg.element("circle", "dot colour-0", cx=middle, cy=6, r=3),
    ]
    return svg.drawing("interval", f"{value:.2f} on a scale from 0 to 1", 120, 12, *parts)
