"""The ECG on standard paper. One unit of the drawing is one millimetre."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from markupsafe import Markup

from mi_dl.dsp.beats import BEAT_FS
from mi_dl.records.leads import FRANK_LEADS, STANDARD_LEADS
from mi_dl.reports import svg
from mi_dl.reports.excerpt import SECONDS, Excerpt

MM_A_SECOND, MM_A_MILLIVOLT = 25, 10
_MM_A_SAMPLE = MM_A_SECOND / BEAT_FS
_SQUARE = 5
# The calibration pulse, 1 mV for 200 ms, has this margin to itself.
_LEFT = 15
_PULSE_X, _PULSE_MILLIVOLTS = np.array([2, 5, 5, 10, 10, 13]), np.array([0, 0, 1, 1, 0, 0])
_WIDTH = _LEFT + SECONDS * MM_A_SECOND
# A sheet must fit a printed page, and so must one row with its room above and below.
_MOST_HEIGHT, _MOST_ROOM = 170, 80
_SHORTEST_COLUMN_SECONDS = 2.25
# A median beat is drawn whole in each of these columns.
_ONE_BEAT_SECONDS, _BEAT_COLUMNS = 2, 4
# 500 Hz holds all that the excerpt's low-pass leaves.
_EVERY = 2


@dataclass(frozen=True)
class _Row:
    """Leads that share the excerpt's time in turn, and the room in mm around their baseline."""

    pieces: list[tuple[str, np.ndarray]]
    above: int
    below: int


def _is_one_beat(excerpt: Excerpt) -> bool:
    return excerpt.samples < _ONE_BEAT_SECONDS * BEAT_FS


def _row(excerpt: Excerpt, leads: Sequence[str]) -> _Row:
    time = np.arange(excerpt.samples)
    shares = [time] * len(leads) if _is_one_beat(excerpt) else np.array_split(time, len(leads))
    pieces = list(zip(leads, shares, strict=True))
    drawn = MM_A_MILLIVOLT * np.concatenate([excerpt.signals[lead][at] for lead, at in pieces])
    reach = np.nanmax(drawn, initial=12), -np.nanmin(drawn, initial=-5)
    above, below = (min(_SQUARE * int(np.ceil(mm / _SQUARE)), _MOST_ROOM) for mm in reach)
    return _Row(pieces, above, below)


def _arrange(excerpt: Excerpt, leads: Sequence[str]) -> list[Sequence[str]]:
    """Twelve leads go in columns over a rhythm strip; any others get a strip each."""
    seconds, strips = excerpt.samples / BEAT_FS, ["II"]
    columns = next((n for n in (4, 2) if seconds >= n * _SHORTEST_COLUMN_SECONDS), 1)
    if _is_one_beat(excerpt):
        columns, strips = _BEAT_COLUMNS, []
    elif excerpt.columns:
        columns = excerpt.columns if excerpt.columns in (2, 4) else 1
        strips = [lead for lead in leads if np.isfinite(excerpt.signals[lead]).mean() > 0.75]
    if tuple(leads) != STANDARD_LEADS or columns == 1:
        return [[lead] for lead in leads]
    rows = len(leads) // columns
    return [*(leads[row::rows] for row in range(rows)), *([lead] for lead in strips)]


def _grid(css: str, step: int, height: int) -> Markup:
    lines = [f"M{x} 0V{height}" for x in range(0, _WIDTH + 1, step)]
    lines += [f"M0 {y}H{_WIDTH}" for y in range(0, height + 1, step)]
    return svg.element("path", css, d="".join(lines))


def _draw_row(excerpt: Excerpt, row: _Row, baseline: int) -> list[Markup]:
    parts = [svg.curve("pulse", _PULSE_X, baseline - MM_A_MILLIVOLT * _PULSE_MILLIVOLTS)]
    step = SECONDS * MM_A_SECOND / _BEAT_COLUMNS if _is_one_beat(excerpt) else 0
    for column, (lead, at) in enumerate(row.pieces):
        at = at[::_EVERY]
        x = _LEFT + column * step + _MM_A_SAMPLE * at
        millivolts = excerpt.signals[lead][at]
        name = lead + "*" * (lead in excerpt.derived)
        name += ": no signal" if np.isnan(millivolts).all() else ""
        trace = svg.curve("trace", x, baseline - MM_A_MILLIVOLT * millivolts)
        label = svg.text("lead", name, x[0] + 1, baseline - 8)
        parts.append(svg.element("g", "", label, trace, data_lead=lead))
        if at[0]:
            parts.append(svg.line("divider", x[0], baseline - 3, x[0], baseline + 3))
    return parts


def _sheet(excerpt: Excerpt, rows: Sequence[_Row]) -> Markup:
    parts, height = [], _SQUARE
    for row in rows:
        parts += _draw_row(excerpt, row, height + row.above)
        height += row.above + row.below
    height += _SQUARE
    for x in _LEFT + _MM_A_SAMPLE * excerpt.peaks:
        parts.append(svg.element("path", "beat", d=f"M{x:.2f} 4l-1.2 -2.6h2.4z"))
    for second in range(_ONE_BEAT_SECONDS if _is_one_beat(excerpt) else SECONDS):
        label = f"{excerpt.start + second} s"
        parts.append(svg.text("", label, _LEFT + second * MM_A_SECOND + 0.6, height - 1.2))
    grids = _grid("fine", 1, height), _grid("bold", _SQUARE, height)
    leads = ", ".join(dict.fromkeys(lead for row in rows for lead, _ in row.pieces))
    size = f"width: {_WIDTH}mm; height: {height}mm"
    return svg.drawing("paper", f"ECG of {leads}", _WIDTH, height, *grids, *parts, style=size)


def draw_sheets(excerpt: Excerpt, leads: Sequence[str]) -> list[Markup]:
    """As many sheets as `leads` need. The Frank leads start one of their own."""
    sheets: list[list[_Row]] = []
    for group in (STANDARD_LEADS, FRANK_LEADS):
        room = 0
        shown = [lead for lead in group if lead in leads]
        for names in _arrange(excerpt, shown):
            row = _row(excerpt, names)
            if row.above + row.below > room:
                sheets.append([])
                room = _MOST_HEIGHT - 2 * _SQUARE
            sheets[-1].append(row)
            room -= row.above + row.below
    return [_sheet(excerpt, rows) for rows in sheets]
