"""An explanation drawn on the beat that it explains."""

import math
from dataclasses import dataclass

import numpy as np
from markupsafe import Markup

from mi_dl.dsp.beats import BEAT_LENGTH
from mi_dl.inference.explanation import PARTS, Attribution, Explanation
from mi_dl.reports import svg

_WIDTH, _HEIGHT, _GAP = 480, 92, 6
# Log-odds that get the full colour at the least, so that a faint explanation looks faint.
_LEAST_FULL_SHADE = 0.5


@dataclass(frozen=True)
class AttributionFigure:
    """`shares` (leads, parts) is the depth of each cell's colour, from 0 to 1."""

    title: str
    attribution: Attribution
    shares: np.ndarray
    image: Markup

    def strongest(self, sign: int) -> list[tuple[str, str, float]]:
        """The lead, part and value of up to three cells that push furthest in one direction."""
        cells = [
            (lead, part, float(value))
            for lead, row in zip(self.attribution.leads, self.attribution.values, strict=True)
            for part, value in zip(PARTS, row, strict=True)
            if round(sign * value, 1) > 0
        ]
        return sorted(cells, key=lambda cell: -sign * cell[2])[:3]


def draw_attribution(
    title: str, explanation: Explanation, attribution: Attribution
) -> AttributionFigure:
    leads, values = attribution.leads, attribution.values
    shares = np.abs(values) / max(np.abs(values).max(), _LEAST_FULL_SHADE)
    rows = math.ceil(len(leads) / 4)
    width = (_WIDTH + _GAP) / max(math.ceil(len(leads) / rows), 2)
    height = _HEIGHT if rows > 1 else 1.5 * _HEIGHT
    beats = np.stack([explanation.reference, explanation.beat], axis=1)
    scale = (height - 2 * _GAP) / max(np.ptp(beats, axis=(1, 2)).max(), 1e-6)

    parts = []
    for index, (lead, pair) in enumerate(zip(leads, beats, strict=True)):
        left, top = index // rows * width, index % rows * height
        x = np.linspace(left, left + width - _GAP, BEAT_LENGTH + 1)
        edges = x[list(explanation.edges)]
        for part, (start, size) in enumerate(zip(edges[:-1], np.diff(edges), strict=True)):
            css = "part raises" if values[index, part] > 0 else "part lowers"
            shade = f"--share: {shares[index, part]:.2f}"
            parts.append(svg.rectangle(css, start, top, size, height - _GAP, style=shade))
        y = top + (height - _GAP) / 2 - scale * (pair - (pair.max() + pair.min()) / 2)
        parts.append(svg.curve("reference", x[::4], y[0, ::4]))
        parts.append(svg.curve("thin", x[::2], y[1, ::2]))
        parts.append(svg.text("lead", lead, left + 3, top + 13))
    image = svg.drawing("attribution", title, _WIDTH, rows * height, *parts)
    return AttributionFigure(title, attribution, shares, image)
