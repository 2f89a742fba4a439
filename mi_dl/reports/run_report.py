"""The page of a run or an evaluation, and the page that compares several."""

from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from mi_dl.evaluation.comparison import COLUMNS, Comparison
from mi_dl.evaluation.contrasts import in_words, stage_title
from mi_dl.evaluation.metrics import FURTHER_METRICS, HEADLINE_METRICS
from mi_dl.evaluation.predictions_table import Predictions
from mi_dl.evaluation.summary import stages_in
from mi_dl.reports.charts import COLOURS, Chart, Series, line_chart, ticks
from mi_dl.reports.curves import curves_of, learning_curves
from mi_dl.reports.pages import write_page
from mi_dl.reports.worst_records import worst
from mi_dl.runs.results import read_results, starting_contrasts
from mi_dl.targets.kinds import BINARY
from mi_dl.targets.stages import stage_name
from mi_dl.targets.target import Target

REPORT = "report.html"


def _learning_charts(history: Sequence[Mapping[str, Any]]) -> list[Chart]:
    charts = []
    for stage in dict.fromkeys(epoch["stage"] for epoch in history):
        for metric in ("loss", "accuracy"):
            series = [
                Series(part, x, y, int(part == "validation"), dots=len(x) < 10)
                for part, (x, y) in learning_curves(history, stage, metric)
            ]
            top = max(np.nanmax(one.y, initial=0) for one in series) if metric == "loss" else 1
            x_ticks = ticks(max(one.x.max() for one in series), least_step=1)
            title = f"{stage_title(stage)} {metric}"
            charts.append(line_chart(title, ("epoch", metric), series, x_ticks, ticks(top)))
    return charts


def _curve_charts(target: Target, runs: Mapping[str, Predictions]) -> list[Chart]:
    """One line for each run, or for each of the first classes, since there are few colours."""
    tested = {name: run for name, run in runs.items() if target in run.targets}
    lines = ((name, own) for name, run in tested.items() for own in curves_of(target, run))
    roc, precision_recall, calibration = [], [], []
    for colour, (run, own) in enumerate(lines if target.kind is BINARY else islice(lines, COLOURS)):
        name = f"{run} {own.label}".strip()
        roc.append(Series(name, *own.roc, colour))
        precision_recall.append(Series(name, *own.precision_recall, colour))
        calibration.append(Series(name, *own.calibration, colour, dots=True))
    if not roc:
        return []
    what = target.words_for(1) if target.kind is BINARY else "the class"
    labels = f"probability of {what}", f"share with {what}"
    return [
        line_chart("ROC", ("1 \N{MINUS SIGN} specificity", "sensitivity"), roc, diagonal=True),
        line_chart("Precision and recall", ("recall", "precision"), precision_recall),
        line_chart("Calibration", labels, calibration, diagonal=True),
    ]


def write_run_report(folder: Path) -> Path:
    """Write report.html beside the folder's metrics.json and predictions.csv."""
    metrics, predictions = read_results(folder)
    stages = {name: own for name, own in stages_in(metrics).items() if own["record"]["count"]}
    targets = {stage_name(target.name): target for target in predictions.targets}
    with_curves = {
        name: one for name, one in targets.items() if one.has_thresholds and name in stages
    }
    return write_page(
        folder / REPORT,
        "run.html",
        metrics=metrics,
        stages=stages,
        tested=(len(predictions.records), len(set(predictions.patients))),
        folds=stages_in(metrics["folds"]) if "folds" in metrics else None,
        targets=targets,
        columns=COLUMNS,
        learning=_learning_charts(metrics["history"]),
        curves={name: _curve_charts(one, {"": predictions}) for name, one in with_curves.items()},
        worst=[
            table
            for name in targets
            if name in stages
            for table in worst(targets[name], predictions)
        ],
        further_metrics=FURTHER_METRICS,
        against_start=starting_contrasts(metrics),
        all_metrics=HEADLINE_METRICS,
        in_words=in_words,
        title_of=stage_title,
    )


def write_comparison_report(out: Path, comparison: Comparison, run_folders: Sequence[Path]) -> Path:
    """Write `out`/report.html for the runs that `comparison` was made from."""
    stages = list(dict.fromkeys(row.stage for row in comparison.rows))
    results = {str(folder): read_results(folder) for folder in run_folders}
    predictions = {name: own for name, (_, own) in results.items()}
    binary = {
        stage_name(t.name): t
        for run in predictions.values()
        for t in run.targets
        if t.kind is BINARY
    }
    return write_page(
        out / REPORT,
        "comparison.html",
        comparison=comparison,
        runs={name: metrics for name, (metrics, _) in results.items()},
        stages=stages,
        all_metrics=HEADLINE_METRICS,
        in_words=in_words,
        title_of=stage_title,
        columns=COLUMNS,
        curves={
            name: _curve_charts(one, predictions) for name, one in binary.items() if name in stages
        },
    )
