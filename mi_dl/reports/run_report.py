"""The page of a run or an evaluation, and the page that compares several."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mi_dl.evaluation.comparison import COLUMNS, Comparison
from mi_dl.evaluation.contrasts import in_words
from mi_dl.evaluation.metrics import curves
from mi_dl.evaluation.predictions_table import Scored, read_predictions
from mi_dl.evaluation.summary import HEADLINE_METRICS, STAGES
from mi_dl.reports.charts import Chart, Series, line_chart, ticks
from mi_dl.reports.pages import write_page
from mi_dl.runs.results import read_metrics, starting_contrasts

REPORT = "report.html"
_WORST_RECORDS = 10


def _learning_charts(history: Sequence[Mapping[str, Any]]) -> list[Chart]:
    charts = []
    for stage in dict.fromkeys(epoch["stage"] for epoch in history):
        folds: dict[int, list[Mapping[str, Any]]] = {}
        for epoch in history:
            if epoch["stage"] == stage:
                folds.setdefault(epoch["fold"], []).append(epoch)
        for figure in ("loss", "accuracy"):
            series = [
                Series(
                    label,
                    np.array([epoch["epoch"] for epoch in epochs]),
                    np.array([epoch.get(f"{part}_{figure}") for epoch in epochs], dtype=float),
                    colour,
                    dots=len(epochs) < 10,
                )
                for epochs in folds.values()
                for colour, (part, label) in enumerate(
                    [("train", "training"), ("validation", "validation")]
                )
            ]
            top = max(np.nanmax(one.y, initial=0) for one in series) if figure == "loss" else 1
            x_ticks = ticks(max(one.x.max() for one in series), least_step=1)
            title = f"{stage.capitalize()} {figure}"
            charts.append(line_chart(title, ("epoch", figure), series, x_ticks, ticks(top)))
    return charts


def _detection_charts(runs: Mapping[str, Sequence[Scored]]) -> list[Chart]:
    """One line for each run that was tested on both MI and controls."""
    roc, precision_recall, calibration = [], [], []
    for colour, (name, scored) in enumerate(runs.items()):
        if len({row.true_mi for row in scored}) < 2:
            continue
        c = curves(
            np.array([row.true_mi for row in scored]),
            np.array([row.mi_probability for row in scored]),
        )
        roc.append(Series(name, c["false_positive_rate"], c["true_positive_rate"], colour))
        # Drawn as steps: a straight line between two points of this curve overstates precision.
        recall, precision = np.repeat(c["recall"], 2)[1:], np.repeat(c["precision"], 2)[:-1]
        precision_recall.append(Series(name, recall[:-1], precision[:-1], colour))
        calibration.append(
            Series(name, c["bin_probability"], c["bin_frequency"], colour, dots=True)
        )
    if not roc:
        return []
    return [
        line_chart("ROC", ("1 \N{MINUS SIGN} specificity", "sensitivity"), roc, diagonal=True),
        line_chart("Precision and recall", ("recall", "precision"), precision_recall),
        line_chart(
            "Calibration", ("probability of MI", "share with MI"), calibration, diagonal=True
        ),
    ]


def _worst(scored: Sequence[Scored]) -> dict[str, list[Scored]]:
    """The errors of each kind, the most confident first."""
    by_probability = sorted(scored, key=lambda row: row.mi_probability)
    misplaced = [row for row in scored if row.true_site and row.likeliest_site != row.true_site]
    errors = {
        "missed": [row for row in by_probability if row.true_mi and not row.mi],
        "false_alarms": [row for row in by_probability[::-1] if row.mi and not row.true_mi],
        "misplaced": sorted(misplaced, key=lambda row: row.site_probabilities[row.true_site]),
    }
    return {kind: rows[:_WORST_RECORDS] for kind, rows in errors.items()}


def write_run_report(folder: Path) -> Path:
    """Write report.html beside the folder's metrics.json and predictions.csv."""
    metrics, scored = read_metrics(folder), read_predictions(folder)
    return write_page(
        folder / REPORT,
        "run.html",
        metrics=metrics,
        stages=[stage for stage in STAGES if metrics[stage]["record"]["count"]],
        columns=COLUMNS,
        learning=_learning_charts(metrics["history"]),
        detection=_detection_charts({"": scored}),
        worst=_worst(scored),
        against_start=starting_contrasts(metrics),
        all_metrics=HEADLINE_METRICS,
        in_words=in_words,
    )


def write_comparison_report(out: Path, comparison: Comparison, run_folders: Sequence[Path]) -> Path:
    """Write `out`/report.html for the runs that `comparison` was made from."""
    stages = list(dict.fromkeys(row.stage for row in comparison.rows))
    with_curves = run_folders if "detection" in stages else []
    return write_page(
        out / REPORT,
        "comparison.html",
        comparison=comparison,
        runs={str(folder): read_metrics(folder) for folder in run_folders},
        stages=stages,
        all_metrics=HEADLINE_METRICS,
        in_words=in_words,
        columns=COLUMNS,
        detection=_detection_charts({str(run): read_predictions(run) for run in with_curves}),
    )
