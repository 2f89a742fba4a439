"""`mi-dl compare`."""

import sys
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from mi_dl.cli.latex import comparison_latex
from mi_dl.cli.printing import MARKDOWN, TEXT, Form, fresh_folder, number, with_interval
from mi_dl.cli.result_tables import paired_parts
from mi_dl.errors import UsageError
from mi_dl.evaluation.comparison import COLUMNS, Comparison
from mi_dl.evaluation.contrasts import Contrast
from mi_dl.evaluation.metrics import HEADLINE_METRICS
from mi_dl.reports.run_report import write_comparison_report
from mi_dl.runs.comparing import compare_folders
from mi_dl.runs.results import METRICS
from mi_dl.storage import csv_text, write_text

_HEADER = ["stage", "rank", "run", "method", "split", "n"]
_ENDS = ("", "_low", "_high")
_PAIRED_HEADER = ["against", "paired_n"]
_PAIRED_HEADER += [f"{name}_difference{end}" for name in HEADLINE_METRICS for end in _ENDS]


def _as_text(comparison: Comparison, form: Form) -> str:
    rows = [
        [*map(str, row.start), *(with_interval(row.metrics, name) for name in COLUMNS)]
        for row in comparison.rows
    ]
    parts = [form.table([*_HEADER, *COLUMNS], rows)]
    parts += paired_parts("each run", comparison.contrasts, form)
    if comparison.methods:
        rows = [
            [one.stage, one.name, str(len(one.runs))]
            + [" +/- ".join(map(number, one.figures[name])) for name in COLUMNS]
            for one in comparison.methods
        ]
        parts += [
            "Mean and SD over seeds",
            form.table(["stage", "method", "seeds", *COLUMNS], rows),
        ]
        parts += paired_parts("each method", comparison.method_contrasts, form)
    notes = [f"By {comparison.level}, with 95% intervals over patients.", *comparison.notes]
    remarks = [" ".join(notes), *(f"Warning: {warning}" for warning in comparison.warnings)]
    return "\n\n".join([*parts, *map(form.text, remarks)]) + "\n"


def _paired_cells(contrasts: Sequence[Contrast], stage: str, name: str) -> list[Any]:
    for one in contrasts:
        if (one.stage, one.name) == (stage, name):
            paired = [one.differences[metric] for metric in HEADLINE_METRICS]
            cells = (v for p in paired for v in (p["difference"], *(p["interval"] or (None, None))))
            return [one.against, one.count, *cells]
    return [None] * len(_PAIRED_HEADER)


def _context(comparison: Comparison) -> tuple[str, str]:
    return comparison.level, " ".join(comparison.warnings)


def _runs_csv(comparison: Comparison) -> str:
    header = [*_HEADER, *(name + end for name in COLUMNS for end in _ENDS), "level", "warning"]
    rows = []
    for row in comparison.rows:
        figures = (v for name in COLUMNS for v in (row.metrics[name], *row.interval(name)))
        paired = _paired_cells(comparison.contrasts, row.stage, row.run)
        rows.append([*row.start, *figures, *_context(comparison), *paired])
    return csv_text(header + _PAIRED_HEADER, rows)


def _methods_csv(comparison: Comparison) -> str:
    header = [
        "stage",
        "method",
        "seeds",
        *(f"{n}_{p}" for n in HEADLINE_METRICS for p in ("mean", "sd")),
    ]
    rows = []
    for one in comparison.methods:
        figures = (value for name in HEADLINE_METRICS for value in one.figures[name])
        paired = _paired_cells(comparison.method_contrasts, one.stage, one.name)
        rows.append([one.stage, one.name, len(one.runs), *figures, *_context(comparison), *paired])
    return csv_text([*header, "level", "warning", *_PAIRED_HEADER], rows)


def compare(arguments: Namespace) -> None:
    if arguments.out and (arguments.out / METRICS).exists():
        raise UsageError(f"{arguments.out}: holds other results. Choose another --out.")
    comparison = compare_folders(
        arguments.runs, arguments.stage, arguments.level, arguments.against
    )
    forms = {
        "text": _as_text(comparison, TEXT),
        "markdown": _as_text(comparison, MARKDOWN),
        "csv": _runs_csv(comparison),
        "latex": comparison_latex(comparison),
    }
    # Standard output makes its own line ends, and on Windows would double those of a CSV.
    print(forms[arguments.format].replace("\r\n", "\n"), end="")
    out = arguments.out or fresh_folder("comparison")
    write_text(out / "comparison.md", forms["markdown"])
    write_text(out / "comparison.csv", forms["csv"])
    write_text(out / "comparison.tex", forms["latex"])
    if comparison.methods:
        write_text(out / "methods.csv", _methods_csv(comparison))
    print(f"Report: {write_comparison_report(out, comparison, arguments.runs)}", file=sys.stderr)
