"""What every figure for a manuscript shares: its style, its panels, its warnings and its file."""

import math
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mi_dl.storage import atomic_file

# Okabe and Ito's, which people with any common colour blindness can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_DASHES = ("-", "--", ":", "-.")
_STYLE: Any = {
    "font.size": 8,
    "axes.titlesize": 9,
    "legend.fontsize": 7,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "lines.linewidth": 1.2,
    "savefig.dpi": 300,
    "savefig.bbox": "tight",
    "text.parse_math": False,  # a run's name may hold a $
    # Text stays text, which journals ask for and editors can change.
    "pdf.fonttype": 42,
    "svg.fonttype": "none",
    "svg.hashsalt": "mi_dl",
}
# Without a date, the same figure gives the same file.
_METADATA: dict[str, Any] = {".pdf": {"CreationDate": None}, ".svg": {"Date": None}}
COLUMN_INCHES = 3.4
_LETTERS_AN_INCH = 19
# A larger legend would hide the curves, and goes below them.
_MOST_ENTRIES_INSIDE, _LONGEST_ENTRY_INSIDE = 7, 36


def line_style(number: int) -> dict[str, Any]:
    turn, colour = divmod(number, len(_COLOURS))
    return {"color": _COLOURS[colour], "linestyle": _DASHES[turn % len(_DASHES)]}


def add_legend(axes: Axes, lines: Mapping[str, Any], place: Any = "best") -> None:
    """By hand, since matplotlib would leave out a name that starts with an underscore."""
    where: dict[str, Any] = {"loc": place}
    longest = max(map(len, lines))
    if place == "below" or len(lines) > _MOST_ENTRIES_INSIDE or longest > _LONGEST_ENTRY_INSIDE:
        columns = max(_LONGEST_ENTRY_INSIDE // (longest + 5), 1)
        where = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.2), "ncols": columns}
    axes.legend(list(lines.values()), list(lines), framealpha=0.8, edgecolor="none", **where)


def label_classes(axes: Axes, places: np.ndarray, classes: Sequence[str]) -> None:
    """Along the x axis, and slanted if they are many."""
    slanted: dict[str, Any] = {"rotation": 45, "ha": "right"} if len(classes) > 3 else {}
    axes.set_xticks(places, classes, **slanted)


def file_stem(name: str) -> str:
    return re.sub(r"[^\w-]+", "-", name)


@contextmanager
def figure_file(
    path: Path,
    panels: int,
    warnings: Sequence[str],
    columns: int = 2,
    size: tuple[float, float] = (COLUMN_INCHES, 3.1),
) -> Iterator[list[Axes]]:
    """Yield the panels, each of `size` inches, and then write them with the warnings below."""
    columns = min(columns, panels)
    rows, width = math.ceil(panels / columns), columns * size[0]
    footer = [
        line for one in warnings for line in textwrap.wrap(one, int(width * _LETTERS_AN_INCH))
    ]
    with matplotlib.rc_context(_STYLE):
        figure = Figure((width, rows * size[1] + len(footer) / 10), layout="constrained")
        yield [figure.add_subplot(rows, columns, number + 1) for number in range(panels)]
        if footer:
            figure.supxlabel("\n".join(footer), fontsize=6)
        with atomic_file(path) as stream:
            figure.savefig(stream, format=path.suffix[1:], metadata=_METADATA.get(path.suffix))
