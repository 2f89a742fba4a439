"""One table over the metrics of several runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

COLUMNS = ("kappa", "sensitivity", "specificity", "accuracy", "auroc")


@dataclass(frozen=True)
class Row:
    """`metrics` is one level of one stage of metrics.json. `rank` counts from 1, by kappa."""

    stage: str
    rank: int | None
    run: str
    method: str
    split: str
    metrics: Mapping[str, Any]

    def interval(self, metric: str) -> Sequence[float | None]:
        return self.metrics.get("intervals", {}).get(metric) or (None, None)


@dataclass(frozen=True)
class Comparison:
    level: str
    rows: list[Row]
    warnings: list[str]


def compare_runs(
    runs: Mapping[str, Mapping[str, Any]], stages: Sequence[str], level: str
) -> Comparison:
    """Rank the runs within each stage, but only if all were tested on the same split."""
    by_test_set: dict[str, list[str]] = {}
    by_warning: dict[str, list[str]] = {}
    for name, metrics in runs.items():
        by_test_set.setdefault(metrics["test_set"], []).append(name)
        for warning in metrics["warnings"]:
            by_warning.setdefault(warning, []).append(name)
    warnings = [f"{', '.join(names)}: {warning}" for warning, names in by_warning.items()]
    ranked = len(by_test_set) == 1
    if not ranked:
        groups = "; ".join(
            f"{', '.join(names)} ({runs[names[0]]['data']['kind']}, by {runs[names[0]]['split']}, "
            f"{runs[names[0]]['protocol']})"
            for names in by_test_set.values()
        )
        warnings.insert(0, f"Not ranked, because the splits or the test records differ: {groups}.")

    rows = []
    for stage in stages:
        scored = {
            name: run[stage][level] for name, run in runs.items() if run[stage][level]["count"]
        }
        kappa = {name: -2 if m["kappa"] is None else m["kappa"] for name, m in scored.items()}
        for name in sorted(scored, key=lambda name: -kappa[name]) if ranked else scored:
            rank = 1 + sum(other > kappa[name] for other in kappa.values()) if ranked else None
            rows.append(
                Row(stage, rank, name, runs[name]["method"], runs[name]["split"], scored[name])
            )
        if (
            ranked
            and len({metrics["count"] for metrics in scored.values()}) > 1
            and level != "beat"
        ):
            warnings.append(f"{stage}: some runs skipped records that others scored; see n.")
    return Comparison(level, rows, warnings)
