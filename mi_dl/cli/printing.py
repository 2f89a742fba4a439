"""Tables and messages for the terminal."""

import logging
from collections.abc import Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Any

from mi_dl.progress import LogPrinter

DEFAULT_FOLDER = Path("checkpoints")


def show_log() -> None:
    logger = logging.getLogger("mi_dl")
    logger.handlers, logger.propagate = [LogPrinter()], False
    logger.setLevel(logging.INFO)


def fresh_folder(stem: str) -> Path:
    return next(p for n in count(1) if not (p := DEFAULT_FOLDER / f"{stem}-{n}").exists())


def number(value: float | None) -> str:
    return "-" if value is None else f"{value:.3f}"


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
