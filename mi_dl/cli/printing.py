"""Tables and messages for the terminal."""

import logging
import re
from collections.abc import Callable, Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from mi_dl.progress import LogPrinter

DEFAULT_FOLDER = Path("checkpoints")


def show_log() -> None:
    logger = logging.getLogger("mi_dl")
    logger.handlers, logger.propagate = [LogPrinter()], False
    logger.setLevel(logging.INFO)


def fresh_folder(stem: str) -> Path:
    return next(p for n in count(1) if not (p := DEFAULT_FOLDER / f"{stem}-{n}").exists())


def number(value: float | None, digits: int = 3) -> str:
    return "-" if value is None else f"{value:.{digits}f}"


def signed(difference: float | None, interval: Sequence[float] | None) -> str:
    if difference is None:
        return "-"
    bounds = f" ({interval[0]:+z.3f}, {interval[1]:+z.3f})" if interval else ""
    return f"{difference:+z.3f}{bounds}"


def with_interval(metrics: Mapping[str, Any], name: str) -> str:
    interval = metrics.get("intervals", {}).get(name)
    return number(metrics[name]) + (f" ({interval[0]:.2f}-{interval[1]:.2f})" if interval else "")


def text_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Aligned and never cut, so that it survives a log file or a narrow window."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(
        "| " + " | ".join(c.replace("|", r"\|") for c in line) + " |" for line in lines
    )


def _markdown_text(text: str) -> str:
    """So that a name is shown as it is written. An underscore inside a word means nothing."""
    special = r"[\\`*\[\]<>&~$#]|(?<![^\W_])_|_(?![^\W_])"
    return re.sub(special, r"\\\g<0>", " ".join(text.split()))


def _escaped_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    header, *rows = ([_markdown_text(cell) for cell in line] for line in (header, *rows))
    return markdown_table(header, rows)


class Form(NamedTuple):
    """How a table and a paragraph are written."""

    table: Callable[[Sequence[str], Sequence[Sequence[str]]], str]
    text: Callable[[str], str]


TEXT, MARKDOWN = Form(text_table, str), Form(_escaped_table, _markdown_text)
