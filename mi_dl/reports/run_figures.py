"""`mi-dl figures`: the curves and confusion matrices of one or several runs, by record."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from mi_dl.evaluation.comparison import grouped_warnings, short_names
from mi_dl.evaluation.contrasts import stage_title
from mi_dl.evaluation.predictions_table import Predictions
from mi_dl.evaluation.summary import stages_in
from mi_dl.reports.curves import Curves, curves_of, learning_curves
from mi_dl.reports.figure_files import (
    COLUMN_INCHES,
    add_legend,
    figure_file,
    label_classes,
    line_style,
)
from mi_dl.runs.results import read_results
from mi_dl.targets.kinds import BINARY
from mi_dl.targets.stages import stage_name


class _Kind(NamedTuple):
    """`metric` stands in the legend, under its `short` name."""

    x: str
    y: str
    metric: str
    short: str
    legend: str


_CURVES = {
    "roc": _Kind("1 \N{MINUS SIGN} specificity", "Sensitivity", "auroc", "AUROC", "lower right"),
    "precision_recall": _Kind("Recall", "Precision", "auprc", "AUPRC", "lower left"),
    "calibration": _Kind(
        "Predicted probability", "Observed frequency", "brier_score", "Brier score", "below"
    ),
}
# A line's name, its points, and the metrics that belong to it.
_Line = tuple[str, Curves, Mapping[str, Any]]


def _draw_curves(axes: Axes, kind: str, title: str, lines: Sequence[_Line]) -> None:
    about, legend = _CURVES[kind], {}
    if kind != "precision_recall":
        axes.plot([0, 1], [0, 1], color="0.75", linewidth=0.8)
    for number, (name, points, metrics) in enumerate(lines):
        marker = "o" if kind == "calibration" else None
        (line,) = axes.plot(*getattr(points, kind), marker=marker, ms=3, **line_style(number))
        value = metrics.get(about.metric)
        legend[name if value is None else f"{name} ({about.short} {value:.3f})"] = line
    limits = -0.02, 1.02
    axes.set(title=title, xlabel=about.x, ylabel=about.y, xlim=limits, ylim=limits, aspect="equal")
    add_legend(axes, legend, about.legend)


def _draw_confusion(axes: Axes, title: str, metrics: Mapping[str, Any]) -> None:
    """Shaded by the share of each true class, so that a rare class shows too."""
    counts, classes = np.array(metrics["confusion"]), metrics["classes"]
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    axes.pcolormesh(shares, cmap="Blues", vmin=0, vmax=1, edgecolors="white", linewidth=0.5)
    for (row, column), count in np.ndenumerate(counts):
        colour = "white" if shares[row, column] > 0.55 else "black"
        axes.text(column + 0.5, row + 0.5, str(count), color=colour, ha="center", va="center")
    middles = np.arange(len(classes)) + 0.5
    label_classes(axes, middles, classes)
    axes.set_yticks(middles, classes)
    axes.set(title=title, xlabel="Predicted", ylabel="True", aspect="equal", frame_on=False)
    axes.tick_params(length=0)
    axes.invert_yaxis()


@dataclass(frozen=True)
class _Runs:
    """Their results, by the name that a legend shows."""

    metrics: Mapping[str, Mapping[str, Any]]
    predictions: Mapping[str, Predictions]
    out: Path
    suffix: str

    @property
    def warnings(self) -> list[str]:
        by_run = {name: own["warnings"] for name, own in self.metrics.items()}
        differ = len({own["test_set"] for own in self.metrics.values()}) > 1
        unlike = ["These runs were tested on different records or splits."] * differ
        return unlike + grouped_warnings(by_run, name_all=False)

    def by_record(self, stage: str) -> dict[str, Mapping[str, Any]]:
        levels = {name: stages_in(own).get(stage) for name, own in self.metrics.items()}
        return {n: own["record"] for n, own in levels.items() if own and own["record"]["count"]}

    def _panels(self, stage: str) -> dict[str, list[_Line]]:
        """The runs of a binary target share a panel. Otherwise each has one, with its classes."""
        panels: dict[str, list[_Line]] = {}
        for name, metrics in self.by_record(stage).items():
            run = self.predictions[name]
            for target in (one for one in run.targets if stage_name(one.name) == stage):
                title = stage_title(stage) + f": {name}" * (target.kind is not BINARY)
                for one in curves_of(target, run):
                    own = metrics["per_class"][one.label] if one.label else metrics
                    panels.setdefault(title, []).append((one.label or name, one, own))
        return panels

    def write_curves(self, stage: str) -> Iterator[Path]:
        panels = self._panels(stage)
        for kind in _CURVES if panels else ():
            path = self.out / f"{stage}_{kind}.{self.suffix}"
            with figure_file(path, len(panels), self.warnings) as each:
                for axes, (title, lines) in zip(each, panels.items(), strict=True):
                    _draw_curves(axes, kind, title, lines)
            yield path

    def write_confusion(self, stage: str) -> Iterator[Path]:
        runs = {name: own for name, own in self.by_record(stage).items() if "confusion" in own}
        if runs:
            path = self.out / f"{stage}_confusion.{self.suffix}"
            side = max(COLUMN_INCHES, *(0.35 * len(own["classes"]) + 1 for own in runs.values()))
            with figure_file(path, len(runs), self.warnings, size=(side, side)) as each:
                for axes, (name, own) in zip(each, runs.items(), strict=True):
                    _draw_confusion(axes, f"{stage_title(stage)}: {name}", own)
            yield path

    def write_learning(self, stage: str) -> Path:
        """A k-fold run has a pair of lines for each fold."""
        path, legend = self.out / f"{stage}_learning.{self.suffix}", {}
        dashes = {"training": "--", "validation": "-"}
        with figure_file(path, 2, self.warnings) as panels:
            for axes, metric in zip(panels, ("loss", "accuracy"), strict=True):
                for number, (name, own) in enumerate(self.metrics.items()):
                    colour = line_style(number)["color"]
                    for part, points in learning_curves(own["history"], stage, metric):
                        axes.plot(*points, dashes[part], color=colour, marker="o", ms=2)
                        legend[name] = Line2D([], [], color=colour)
                axes.set(title=stage_title(stage), xlabel="Epoch", ylabel=metric.capitalize())
                axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            legend |= {part: Line2D([], [], color="0.4", ls=own) for part, own in dashes.items()}
            add_legend(panels[0], legend)
        return path


def write_run_figures(folders: Sequence[Path], out: Path, suffix: str) -> Iterator[Path]:
    """Yield each file once it is written."""
    results = {str(folder): read_results(folder) for folder in folders}
    names = short_names({run: metrics["method"] for run, (metrics, _) in results.items()})
    metrics = {names[run]: own for run, (own, _) in results.items()}
    runs = _Runs(metrics, {names[run]: own for run, (_, own) in results.items()}, out, suffix)
    for stage in dict.fromkeys(stage for own in metrics.values() for stage in stages_in(own)):
        yield from runs.write_curves(stage)
        yield from runs.write_confusion(stage)
    epochs = (epoch for own in metrics.values() for epoch in own["history"])
    yield from map(runs.write_learning, dict.fromkeys(epoch["stage"] for epoch in epochs))
