"""Box plots of handcrafted features, and the chart of a sweep."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from mi_dl.evaluation.contrasts import stage_title
from mi_dl.evaluation.feature_statistics import FeatureStatistics
from mi_dl.reports.figure_files import add_legend, figure_file, label_classes, line_style
from mi_dl.runs.sweep import Sweep

_PLOTTED = 24
# With more values than this in a class, its points would hide the box.
_MOST_POINTS = 60


def write_box_plots(
    path: Path, tested: FeatureStatistics, names: Sequence[str], warnings: Sequence[str]
) -> None:
    """Of the features that differ most. Beyond the whiskers, only a small class shows values."""
    features, classes = tested.order[:_PLOTTED], list(tested.groups)
    columns = 4 if len(classes) <= 3 else 3
    with figure_file(path, len(features), warnings, columns, (7.2 / columns, 1.6)) as panels:
        for axes, feature in zip(panels, features, strict=True):
            values = [group[:, feature] for group in tested.groups.values()]
            axes.boxplot(values, showfliers=False, widths=0.6, medianprops=line_style(1))
            for place, own in enumerate(values, 1):
                if len(own) <= _MOST_POINTS:
                    spread = np.linspace(-0.15, 0.15, len(own) + 2)[1:-1]
                    axes.plot(place + spread, own, ".", ms=2.5, color=line_style(0)["color"])
            result = f"{tested.test} = {tested.statistic[feature]:.1f}"
            p = tested.p[feature]
            result += ", p < 0.001" if p < 0.001 else f", p = {p:.3f}"
            axes.set_title(f"{names[feature]}\n{'untested' if np.isnan(p) else result}", fontsize=7)
            label_classes(axes, np.arange(len(classes)) + 1, classes)
            axes.tick_params(labelsize=6)


def write_sweep_chart(path: Path, sweep: Sweep) -> None:
    """The validation accuracy, which chooses the number of features, with a dot at the best."""
    stages, best = list(dict.fromkeys(point.stage for point in sweep.points)), sweep.best_by_lead()
    with figure_file(path, len(stages), sweep.warnings, size=(4.0, 3.4)) as panels:
        for axes, stage in zip(panels, stages, strict=True):
            legend = {}
            for number, top in enumerate(point for point in best if point.stage == stage):
                own = [p for p in sweep.points if (p.stage, p.lead) == (stage, top.lead)]
                x, y = np.array([[p.features, p.validation_accuracy] for p in own], float).T
                style: dict[str, Any] = line_style(number) | {"markevery": [own.index(top)]}
                (legend[top.lead],) = axes.plot(x, y, marker="o", ms=4, **style)
            axes.set(title=stage_title(stage), xlabel="Features", ylabel="Validation accuracy")
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            add_legend(axes, legend, "lower right")
