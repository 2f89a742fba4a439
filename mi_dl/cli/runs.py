"""`mi-dl train`, `evaluate` and `compare`."""

import sys
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mi_dl.allocator import reuse_freed_memory
from mi_dl.cli.printing import (
    DEFAULT_FOLDER,
    fresh_folder,
    markdown_table,
    print_metrics,
    show_log,
    text_table,
    with_interval,
)
from mi_dl.config.loading import config_text, load_config, preset_names
from mi_dl.errors import StorageError, UsageError
from mi_dl.evaluation.comparison import COLUMNS, Comparison, compare_runs
from mi_dl.evaluation.summary import STAGES
from mi_dl.inference.bundle import MODEL_IN_RUN
from mi_dl.reports.run_report import write_comparison_report, write_run_report
from mi_dl.runs.pipeline import train_run
from mi_dl.runs.reevaluation import evaluate_target
from mi_dl.runs.results import METRICS, read_metrics
from mi_dl.storage import csv_text, write_text
from mi_dl.training.run_folder import Run


def _finish(metrics: Mapping[str, Any], folder: Path) -> None:
    print_metrics(metrics)
    print(f"Report: {write_run_report(folder)}")


def train(arguments: Namespace) -> None:
    if arguments.config:
        config = load_config(arguments.config, arguments.settings)
    elif arguments.resume and arguments.out:
        config = Run.open(arguments.out, arguments.trust_code).config_with(arguments.settings)
    else:
        raise UsageError(f"Choose a --config: a YAML file or {', '.join(preset_names())}.")
    if arguments.print_config:
        print(config_text(config), end="")
        return
    show_log()
    reuse_freed_memory()
    if config.import_paths():
        sys.path.append(str(Path.cwd()))  # for what the user's code imports only once it runs
    out = arguments.out or DEFAULT_FOLDER / config.name
    if metrics := train_run(config, out, arguments.resume):
        _finish(metrics, out)
        print(f"Model: {out / MODEL_IN_RUN}")


def evaluate(arguments: Namespace) -> None:
    show_log()
    out = arguments.out or fresh_folder("evaluation")
    metrics = evaluate_target(
        arguments.target,
        arguments.settings,
        out,
        arguments.include_seen,
        arguments.frank,
        arguments.trust_code,
    )
    if metrics:
        _finish(metrics, out)


def _tables(comparison: Comparison) -> dict[str, str]:
    header = ["stage", "rank", "run", "method", "split", "n"]
    starts = [
        [row.stage, row.rank or "", row.run, row.method, row.split, row.metrics["count"]]
        for row in comparison.rows
    ]
    pairs = list(zip(starts, comparison.rows, strict=True))
    shown = [[*map(str, s), *(with_interval(r.metrics, c) for c in COLUMNS)] for s, r in pairs]
    notes = [f"By {comparison.level}, with 95% intervals over patients."]
    notes += [f"Warning: {warning}" for warning in comparison.warnings]
    csv_header = [*header, *(c + end for c in COLUMNS for end in ("", "_low", "_high"))]
    context = comparison.level, " ".join(comparison.warnings)
    exact = [
        [*s, *(v for c in COLUMNS for v in (r.metrics[c], *r.interval(c))), *context]
        for s, r in pairs
    ]
    return {
        "text": "\n".join([text_table([*header, *COLUMNS], shown), "", *notes, ""]),
        "markdown": "\n\n".join([markdown_table([*header, *COLUMNS], shown), *notes]) + "\n",
        "csv": csv_text([*csv_header, "level", "warning"], exact),
    }


def compare(arguments: Namespace) -> None:
    if arguments.out and (arguments.out / METRICS).exists():
        raise UsageError(f"{arguments.out}: holds other results. Choose another --out.")
    runs = {str(folder): read_metrics(folder) for folder in arguments.runs}
    try:
        comparison = compare_runs(
            runs, [arguments.stage] if arguments.stage else STAGES, arguments.level
        )
    except (KeyError, TypeError) as error:
        raise StorageError(
            f"A metrics.json of {', '.join(runs)} is damaged ({error!r}). Evaluate that run again."
        ) from error
    tables = _tables(comparison)
    # Standard output makes its own line ends, and on Windows would double those of a CSV.
    print(tables[arguments.format].replace("\r\n", "\n"), end="")
    out = arguments.out or fresh_folder("comparison")
    write_text(out / "comparison.md", tables["markdown"])
    write_text(out / "comparison.csv", tables["csv"])
    print(f"Report: {write_comparison_report(out, comparison, arguments.runs)}", file=sys.stderr)
