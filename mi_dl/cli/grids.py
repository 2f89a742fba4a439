"""`mi-dl grid`."""

import sys
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path

from mi_dl.about import NOTICE
from mi_dl.cli.printing import MARKDOWN, TEXT, Form, number, signed
from mi_dl.config.grids import Cell, load_grid
from mi_dl.devices.stopping import Stopped, stop_signals
from mi_dl.evaluation.comparison import grouped_warnings
from mi_dl.evaluation.contrasts import stage_title
from mi_dl.evaluation.experiments import KEPT_SHARE, Experiment, Result, results_of
from mi_dl.reports.run_report import REPORT, write_run_report
from mi_dl.runs.grid import experiments_of, run_folder, train_cells
from mi_dl.storage import csv_text, write_text

_SHOWN = ("accuracy", "sensitivity", "specificity", "kappa", "auroc", KEPT_SHARE)
_DIGITS = 4
_HOW_TO_READ = (
    "Each value is the mean +/- SD over an experiment's runs. For a single k-fold run it is that "
    "of all folds together, +/- the SD over the folds. A class is missing if the data has no test "
    "case of it. Differences have 95% intervals."
)
# A header and its rows.
Table = tuple[list[str], list[list[str]]]


def _cell(result: Result | None) -> str:
    if result is None or result.mean is None:
        return "missing" if result and result.missing else "-"
    sd = "" if result.sd is None else f" +/- {number(result.sd, _DIGITS)}"
    return number(result.mean, _DIGITS) + sd


def value_table(results: Sequence[Result], column_of: Callable[[Result], str]) -> Table:
    """A row for each experiment, followed by one with any published values."""
    columns = list(dict.fromkeys(map(column_of, results)))
    rows = []
    for name in dict.fromkeys(one.experiment for one in results):
        own = {column_of(one): one for one in results if one.experiment == name}
        rows.append([name, *(_cell(own.get(column)) for column in columns)])
        published = [own[column].published if column in own else None for column in columns]
        if any(value is not None for value in published):
            rows.append([f"{name} (published)", *(number(one, _DIGITS) for one in published)])
    return ["experiment", *columns], rows


def _difference_table(results: Sequence[Result]) -> Table:
    metrics = list(dict.fromkeys(one.metric for one in results))
    rows = []
    for name, against in dict.fromkeys((one.experiment, one.against) for one in results):
        own = {o.metric: signed(o.difference, o.interval) for o in results if o.experiment == name}
        rows.append([name, str(against), *(own.get(metric, "-") for metric in metrics)])
    return ["experiment", "minus", *metrics], rows


def _tables(results: Sequence[Result], by_class: bool) -> Iterator[tuple[str, Table]]:
    for stage, level in dict.fromkeys((one.stage, one.level) for one in results):
        own = [one for one in results if (one.stage, one.level) == (stage, level)]
        title = f"{stage_title(stage)} by {level}"
        overall = [one for name in _SHOWN for one in own if one.metric == name and not one.label]
        yield title, value_table(overall, lambda one: one.metric)
        classes = [one for one in own if one.label and one.metric == "sensitivity"]
        if by_class and len({one.label for one in classes}) > 2:
            yield f"{title}: sensitivity by class", value_table(classes, lambda one: one.label)
        if paired := [one for one in overall if one.against]:
            yield f"{title}: paired differences", _difference_table(paired)


def _warnings(experiments: Sequence[Experiment]) -> dict[str, list[str]]:
    return {
        one.name: list(dict.fromkeys(text for own, _ in one.runs for text in own["warnings"]))
        for one in experiments
    }


def _document(
    results: Sequence[Result], warnings: Sequence[str], failures: Mapping[str, str], form: Form
) -> str:
    parts = []
    for title, table in _tables(results, by_class=form is MARKDOWN):
        parts += [form.text(title), form.table(*table)]
    missing: dict[str, dict[str, None]] = {}
    for one in (one for one in results if one.missing):
        missing.setdefault(stage_title(one.stage), {})[one.label] = None
    remarks = [
        *[_HOW_TO_READ] * bool(results),
        *(
            f"{stage}: missing from the test data: {', '.join(own)}."
            for stage, own in missing.items()
        ),
        *(f"Warning: {text}" for text in warnings),
        *(f"Failed, and left out: {name}: {cause}" for name, cause in failures.items()),
        NOTICE,
    ]
    return "\n\n".join([*parts, *map(form.text, remarks)]) + "\n"


def _csv(results: Sequence[Result], experiments: Sequence[Experiment]) -> str:
    warnings = _warnings(experiments)
    splits = {one.name: one.runs[0][0]["split"] for one in experiments}
    header = ["experiment", "stage", "level", "class", "metric", "mean", "sd", "runs", "published"]
    header += ["missing", "against", "difference", "difference_low", "difference_high"]
    rows = [
        [
            *(one.experiment, one.stage, one.level, one.label, one.metric),
            *(one.mean, one.sd, one.runs, one.published, int(one.missing)),
            *(one.against, one.difference, *(one.interval or (None, None))),
            *(splits[one.experiment], " ".join(warnings[one.experiment])),
        ]
        for one in results
    ]
    return csv_text([*header, "split", "warning"], rows)


def _train(cells: Sequence[Cell], out: Path) -> dict[str, str]:
    """Return the cause of each failure, by cell and in the grid's order."""
    causes = {}
    print(f"{len(cells)} cells. Their runs go to {out / 'runs'}, and their logs to {out / 'logs'}.")
    try:
        with stop_signals(), closing(train_cells(cells, out)) as ended:
            for count, (cell, cause) in enumerate(ended, 1):
                causes[cell.name] = cause
                if not (cause or (run_folder(out, cell) / REPORT).exists()):
                    write_run_report(run_folder(out, cell))
                ending = f"failed. {cause}" if cause else "done."
                print(f"[{count}/{len(cells)}] {cell.name}: {ending}", flush=True)
    except Stopped as stop:
        print("What was trained is kept. Run the same command to go on.", file=sys.stderr)
        stop.end()
    return {cell.name: cause for cell in cells if (cause := causes[cell.name])}


def run_grid(cells: Sequence[Cell], out: Path) -> tuple[list[Result], dict[str, str]]:
    """Train what is left, print and write the table, and return it with the failures."""
    failures = _train(cells, out)
    experiments = experiments_of([cell for cell in cells if cell.name not in failures], out)
    results = results_of(experiments)
    warnings = grouped_warnings(_warnings(experiments), name_all=False)
    write_text(out / "grid.csv", _csv(results, experiments))
    write_text(out / "grid.md", _document(results, warnings, failures, MARKDOWN))
    print("\n" + _document(results, warnings, failures, TEXT))
    print(f"With results by class: {out / 'grid.md'} and {out / 'grid.csv'}")
    return results, failures


def grid(arguments: Namespace) -> int:
    _, failures = run_grid(load_grid(arguments.grid, arguments.settings), arguments.out)
    return int(bool(failures))
