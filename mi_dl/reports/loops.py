"""The vectorcardiogram in three planes. X points to the patient's left, Y down and Z back."""

import numpy as np
from markupsafe import Markup

from mi_dl.dsp.beats import BEAT_LENGTH, SAMPLES_BEFORE
from mi_dl.dsp.delineation import Waves
from mi_dl.reports import svg
from mi_dl.reports.charts import Chart, ticks

_SIZE, _RADIUS = 260, 108
# What points right and what points down on the page, as weights of X, Y and Z, and their names.
_PLANES = {
    "Frontal": ([[1, 0, 0], [0, 1, 0]], "left", "down"),
    "Horizontal": ([[1, 0, 0], [0, 0, -1]], "left", "front"),
    "Left sagittal": ([[0, 0, 1], [0, 1, 0]], "back", "down"),
}


def _arrow(points: np.ndarray, colour: int) -> Markup:
    """An arrowhead at the R peak, which shows the way the loop turns."""
    dx, dy = points[:, SAMPLES_BEFORE + 1] - points[:, SAMPLES_BEFORE - 1]
    x, y = points[:, SAMPLES_BEFORE]
    place = f"translate({x:.1f} {y:.1f}) rotate({np.degrees(np.arctan2(dy, dx)):.0f})"
    return svg.element("polygon", f"dot colour-{colour}", points="5,0 -4,4 -4,-4", transform=place)


def draw_loops(beat: np.ndarray, waves: Waves | None) -> list[Chart]:
    """`beat` is (3, 651) in mV from the isoelectric level. The planes share one scale."""
    loops = {"whole beat": (0, BEAT_LENGTH, 0)}
    if waves is not None:
        loops = {
            "P": (0, waves.qrs_onset, 2),
            "QRS": (waves.qrs_onset, waves.j_point, 0),
            "ST and T": (waves.j_point, BEAT_LENGTH, 1),
        }
    marks = ticks(float(np.abs(beat).max()))
    middle, scale = _SIZE / 2, _RADIUS / marks[-1]
    low, high = middle - _RADIUS, middle + _RADIUS
    frame = [svg.text("", f"a square is {marks[1]:g} mV", low, low - 6)]
    for mark in np.union1d(-marks, marks):
        css, at = "grid" if mark else "axis", middle + scale * mark
        frame += [svg.line(css, at, low, at, high), svg.line(css, low, at, high, at)]

    charts = []
    legend = {name: colour for name, (_, _, colour) in loops.items()}
    for title, (weights, right, down) in _PLANES.items():
        points = middle + scale * np.array(weights) @ beat
        turned = f"translate({high + 6} {middle}) rotate(90)"
        parts = [
            svg.element("text", "middle", right, transform=turned),
            svg.text("middle", down, middle, high + 15),
            *(
                svg.curve(f"series colour-{colour}", *points[:, start : stop + 1])
                for start, stop, colour in loops.values()
            ),
            _arrow(points, 0),
        ]
        image = svg.drawing("loop", f"{title} VCG loop", _SIZE, _SIZE, *frame, *parts)
        charts.append(Chart(title, image, legend))
    return charts
