"""Tables and messages for the terminal."""

import logging
from collections.abc import Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Any

from mi_dl.about import NOTICE
from mi_dl.progress import LogPrinter

DEFAULT_FOLDER = Path("checkpoints")
_SUMMARY_COLUMNS = ("accuracy", "sensitivity", "specificity", "kappa", "auroc")
_BY_HOSPITAL = ("sensitivity", "specificity", "auroc")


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


def print_metrics(metrics: Mapping[str, Any]) -> None:
    rows, folds = [], []
    for stage in ("detection", "localization", "cascade"):
        for level, values in metrics[stage].items():
            if not values["count"]:
                continue
            cells = [with_interval(values, "accuracy")]
            cells += [number(values[name]) for name in _SUMMARY_COLUMNS[1:]]
            rows.append([stage, level, str(values["count"]), *cells])
            if "folds" in metrics:
                spreads = [metrics["folds"][stage][level][name] for name in _SUMMARY_COLUMNS]
                folds.append(
                    [stage, level, *(f"{number(s['mean'])} +/- {number(s['sd'])}" for s in spreads)]
                )
    print(f"\n{metrics['method']}, split by {metrics['split']}: {metrics['protocol']}")
    print(text_table(["stage", "level", "n", "accuracy (95%)", *_SUMMARY_COLUMNS[1:]], rows))
    if folds:
        print("\nMean and SD over the folds")
        print(text_table(["stage", "level", *_SUMMARY_COLUMNS], folds))
    if hospitals := metrics["subgroups"].get("hospital"):
        rows = [
            [name, str(own["count"]), *(with_interval(own, c) for c in _BY_HOSPITAL)]
            for name, own in hospitals.items()
        ]
        print("\nDetection by hospital")
        print(text_table(["hospital", "records", *_BY_HOSPITAL], rows))
    print("", *metrics["notes"], *(f"Warning: {w}" for w in metrics["warnings"]), NOTICE, sep="\n")
