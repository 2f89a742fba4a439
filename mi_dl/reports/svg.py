"""Inline SVG elements. Text and attributes are escaped, so any name is safe in a figure."""

import numpy as np
from markupsafe import Markup, escape

# Coordinates are millimetres or pixels, and no printer resolves less than this share of either.
_STEPS_A_UNIT = 100


def _attribute(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float | np.floating) else escape(value)


def element(tag: str, css: str, *children: str, **attributes: object) -> Markup:
    """`css` is the element's class. Children that are not Markup become text."""
    named = {"class": css, **attributes} if css else attributes
    pairs = "".join(f' {k.replace("_", "-")}="{_attribute(v)}"' for k, v in named.items())
    return Markup(f"<{tag}{pairs}>{Markup().join(children)}</{tag}>")


def text(css: str, content: str, x: float, y: float) -> Markup:
    return element("text", css, content, x=x, y=y)


def line(css: str, x1: float, y1: float, x2: float, y2: float) -> Markup:
    return element("line", css, x1=x1, y1=y1, x2=x2, y2=y2)


def rectangle(css: str, x: float, y: float, width: float, height: float, **more: object) -> Markup:
    return element("rect", css, x=x, y=y, width=width, height=height, **more)


def curve(css: str, x: np.ndarray, y: np.ndarray) -> Markup:
    """A line through the points, broken wherever one is not finite."""
    points = np.column_stack([x, y]).astype(np.float64)
    known = np.isfinite(points).all(axis=1)
    pieces = []
    for start, stop in np.flatnonzero(np.diff(known, prepend=False, append=False)).reshape(-1, 2):
        # Steps between rounded points are half as long to write, and do not drift.
        rounded = np.rint(points[start:stop] * _STEPS_A_UNIT)
        steps = np.diff(rounded, axis=0, prepend=0) / _STEPS_A_UNIT
        numbers = [f"{value:.10g}" for value in steps.ravel().tolist()]
        pieces.append(f"M{numbers[0]} {numbers[1]}l{' '.join(numbers[2:]) or '0 0'}")
    return element("path", css, d="".join(pieces))


def drawing(
    css: str, label: str, width: float, height: float, *children: str, **attributes: object
) -> Markup:
    """The <svg> element. `label` is what a screen reader says."""
    box = f"0 0 {width:g} {height:g}"
    return element("svg", css, *children, viewBox=box, role="img", aria_label=label, **attributes)
