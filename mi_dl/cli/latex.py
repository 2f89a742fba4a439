"""A comparison as LaTeX tables, which need no package."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import PurePath

from mi_dl.evaluation.comparison import COLUMNS, Comparison, short_names
from mi_dl.evaluation.contrasts import Contrast, stage_title

_HEADINGS = ["AUROC" if name == "auroc" else name.capitalize() for name in COLUMNS]
_SPECIAL = {character: rf"\{character}" for character in "_%&#${}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row, these would be taken for an option of the line break before it.
    "[": "{[}",
    "*": "{*}",
}


def _escaped(text: str) -> str:
    return re.sub(r"\s+", " ", text).translate(str.maketrans(_SPECIAL))


def _number(value: float | None, sign: str = "") -> str:
    return "--" if value is None else f"${value:{sign}z.3f}$"


def _interval(bounds: Sequence[float | None] | None) -> str:
    return f"({_number(bounds[0])}, {_number(bounds[1])})" if bounds and None not in bounds else ""


def _rows(name: str, count: int, values: Iterable[str], below: Iterable[str]) -> list[list[str]]:
    """Intervals and SDs get a line of their own, so that the table fits the width of a page."""
    small = (rf"{{\scriptsize {text}}}" for text in below)
    return [[_escaped(name), str(count), *values], ["", "", *small]]


def _table(caption: str, counted: str, rows: Iterable[Sequence[str]]) -> str:
    header, *body = (" & ".join(row) + r" \\" for row in (["", counted, *_HEADINGS], *rows))
    lines = [
        r"\begin{table}[htbp]",
        rf"\caption{{{_escaped(caption)}}}",
        r"\footnotesize\setlength{\tabcolsep}{2pt}",
        # Centred even if long names make it wider than the text.
        r"\makebox[\linewidth]{%",
        rf"\begin{{tabular}}{{lr{'c' * len(COLUMNS)}}}",
        *(r"\hline", header, r"\hline", *body, r"\hline"),
        r"\end{tabular}}",
        r"\end{table}",
    ]
    return "\n".join(lines)


def _difference_rows(
    contrasts: Sequence[Contrast], names: Mapping[str, str]
) -> Iterator[list[str]]:
    for one in contrasts:
        paired = [one.differences[metric] for metric in COLUMNS]
        values = (_number(own["difference"], "+") for own in paired)
        intervals = (_interval(own["interval"]) for own in paired)
        yield from _rows(names.get(one.name, one.name), one.count, values, intervals)


def _stage_tables(comparison: Comparison, stage: str) -> Iterator[str]:
    title = f"{stage_title(stage)} by {comparison.level}"
    warnings = "".join(f" {warning}" for warning in comparison.warnings)
    names, rows = short_names({row.run: row.method for row in comparison.rows}), []
    for row in (row for row in comparison.rows if row.stage == stage):
        values = (_number(row.metrics[name]) for name in COLUMNS)
        intervals = (_interval(row.interval(name)) for name in COLUMNS)
        rows += _rows(names[row.run], row.metrics["count"], values, intervals)
    yield _table(f"{title}, with 95% intervals over patients.{warnings}", "$n$", rows)

    if methods := [one for one in comparison.methods if one.stage == stage]:
        rows, names = [], {}
        for one in methods:
            # Methods that share a name are told apart by the folder of their first run.
            names[one.name] = one.name.replace(one.runs[0], PurePath(one.runs[0]).name)
            means, sds = zip(*(one.figures[name] for name in COLUMNS), strict=True)
            below = ("" if sd is None else rf"$\pm$ {_number(sd)}" for sd in sds)
            rows += _rows(names[one.name], len(one.runs), map(_number, means), below)
        yield _table(f"{title}: mean and SD over seeds.{warnings}", "Seeds", rows)
    paired = comparison.method_contrasts if methods else comparison.contrasts
    if own := [one for one in paired if one.stage == stage]:
        against = names.get(own[0].against, own[0].against)
        caption = f"{title}: paired differences from {against}, with 95% intervals.{warnings}"
        yield _table(caption, "$n$", _difference_rows(own, names))


def comparison_latex(comparison: Comparison) -> str:
    stages = dict.fromkeys(row.stage for row in comparison.rows)
    return "\n\n".join(one for stage in stages for one in _stage_tables(comparison, stage)) + "\n"
