"""One table over the metrics of several runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any

from mi_dl.evaluation.contrasts import Contrast, contrast, mean_and_sd
from mi_dl.evaluation.metrics import HEADLINE_METRICS
from mi_dl.evaluation.predictions_table import Predictions
from mi_dl.evaluation.summary import stages_in

COLUMNS = ("kappa", "sensitivity", "specificity", "accuracy", "auroc")


@dataclass(frozen=True)
class Tested:
    """A run or an evaluation. Those of one `recipe` differ at most in their `seed`.

    The recipe has each setting that decides what is learned, as text; an evaluation has none.
    """

    metrics: Mapping[str, Any]
    predictions: Predictions
    recipe: Mapping[str, str]
    seed: int


@dataclass(frozen=True)
class Row:
    """`metrics` is one level of one stage of metrics.json. `rank` counts from 1, by kappa."""

    stage: str
    rank: int | None
    run: str
    method: str
    split: str
    metrics: Mapping[str, Any]

    @property
    def start(self) -> list[Any]:
        """The first cells of its line in a table."""
        return [
            self.stage,
            self.rank or "",
            self.run,
            self.method,
            self.split,
            self.metrics["count"],
        ]

    def interval(self, metric: str) -> Sequence[float | None]:
        return self.metrics.get("intervals", {}).get(metric) or (None, None)


@dataclass(frozen=True)
class Method:
    """The `runs` of one recipe, with the mean and SD of each metric."""

    stage: str
    name: str
    runs: list[str]
    figures: dict[str, tuple[float | None, float | None]]


@dataclass(frozen=True)
class Comparison:
    """There are `methods` only if one of them has several seeds."""

    level: str
    rows: list[Row]
    warnings: list[str]
    notes: list[str] = field(default_factory=list)
    contrasts: list[Contrast] = field(default_factory=list)
    methods: list[Method] = field(default_factory=list)
    method_contrasts: list[Contrast] = field(default_factory=list)


def grouped_warnings(by_run: Mapping[str, Sequence[str]], name_all: bool = True) -> list[str]:
    """Each once, after the runs that have it. Without `name_all`, one of all stands alone."""
    by_warning: dict[str, list[str]] = {}
    for name, warnings in by_run.items():
        for warning in warnings:
            by_warning.setdefault(warning, []).append(name)
    return [
        f"{', '.join(names)}: {warning}" if name_all or len(names) < len(by_run) else warning
        for warning, names in by_warning.items()
    ]


def short_names(methods: Mapping[str, str]) -> dict[str, str]:
    """For a manuscript, each run's method; or its folder, where the method would not tell."""
    for names in (methods, {run: PurePath(run).name for run in methods}):
        if len(set(names.values()) - {""}) == len(methods):
            return dict(names)
    return {run: run for run in methods}


def _ranking(
    runs: Mapping[str, Mapping[str, Any]], stages: Sequence[str], level: str
) -> Comparison:
    """Rank the runs within each stage, but only if all were tested on the same split."""
    by_test_set: dict[str, list[str]] = {}
    for name, metrics in runs.items():
        by_test_set.setdefault(metrics["test_set"], []).append(name)
    warnings = grouped_warnings({name: metrics["warnings"] for name, metrics in runs.items()})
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
        levels = {name: stages_in(run).get(stage) for name, run in runs.items()}
        scored = {name: own[level] for name, own in levels.items() if own and own[level]["count"]}
        kappa = {name: -2 if m["kappa"] is None else m["kappa"] for name, m in scored.items()}
        for name in sorted(scored, key=lambda name: -kappa[name]) if ranked else scored:
            rank = 1 + sum(other > kappa[name] for other in kappa.values()) if ranked else None
            rows.append(
                Row(stage, rank, name, runs[name]["method"], runs[name]["split"], scored[name])
            )
    return Comparison(level, rows, warnings)


def _methods(runs: Mapping[str, Tested], rows: Sequence[Row]) -> list[Method]:
    """Of one stage's rows, the best first. A seed that is there twice counts once."""
    by_recipe: dict[object, dict[int, Row]] = {}
    for row in rows:
        recipe = frozenset(runs[row.run].recipe.items()) or row.run
        by_recipe.setdefault(recipe, {}).setdefault(runs[row.run].seed, row)
    groups = [[seeds[seed] for seed in sorted(seeds)] for seeds in by_recipe.values()]
    names = [group[0].method for group in groups]
    methods = [
        Method(
            group[0].stage,
            name if names.count(name) == 1 else f"{name} ({group[0].run})",
            [row.run for row in group],
            {one: mean_and_sd([row.metrics[one] for row in group]) for one in HEADLINE_METRICS},
        )
        for name, group in zip(names, groups, strict=True)
    ]
    return sorted(methods, key=lambda one: 2 if (k := one.figures["kappa"][0]) is None else -k)


def _why_not_pooled(runs: Mapping[str, Tested]) -> list[str]:
    """For runs that look like seeds of one method, since they have its name, but are not."""
    by_method: dict[str, dict[object, str]] = {}
    for name, run in runs.items():
        if run.recipe:
            own = by_method.setdefault(run.metrics["method"], {})
            own.setdefault(frozenset(run.recipe.items()), name)
    notes = []
    for first, *others in (own.values() for own in by_method.values()):
        for name in (name for name in others if runs[name].seed != runs[first].seed):
            unequal = runs[first].recipe.items() ^ runs[name].recipe.items()
            notes.append(
                f"{first} and {name} are not pooled as seeds of one method, because they also "
                f"differ in {', '.join(sorted({key for key, _ in unequal}))}."
            )
    return notes


def _against(
    runs: Mapping[str, Tested],
    stage: str,
    level: str,
    sides: Mapping[str, list[str]],
    chosen: str | None,
) -> list[Contrast]:
    """Each of `sides` against the one that has the `chosen` run, or else against the first."""
    predictions = {name: [runs[run].predictions for run in own] for name, own in sides.items()}
    base = next((name for name, own in sides.items() if chosen in own), next(iter(sides)))
    others = (name for name in sides if name != base)
    pairs = (contrast(stage, level, (n, base), predictions[n], predictions[base]) for n in others)
    return list(filter(None, pairs))


def compare_runs(
    runs: Mapping[str, Tested], stages: Sequence[str], level: str, against: str | None = None
) -> Comparison:
    """The ranking, and paired differences from the run `against` or else from the best."""
    result = _ranking({name: run.metrics for name, run in runs.items()}, stages, level)
    if len(runs) < 2 or not all(row.rank for row in result.rows):
        return result
    result.notes.extend(_why_not_pooled(runs))
    if level == "beat":
        result.notes.append("Runs keep different beats, so only records and patients are paired.")
    for stage in dict.fromkeys(row.stage for row in result.rows):
        rows = [row for row in result.rows if row.stage == stage]
        methods = _methods(runs, rows)
        if seeded := any(len(method.runs) > 1 for method in methods):
            result.methods.extend(methods)
        if level == "beat":
            continue
        contrasts = _against(runs, stage, level, {row.run: [row.run] for row in rows}, against)
        result.contrasts.extend(contrasts)
        if seeded:
            sides = {method.name: method.runs for method in methods}
            result.method_contrasts.extend(_against(runs, stage, level, sides, against))
        if len({row.metrics["count"] for row in rows} | {one.count for one in contrasts}) > 1:
            result.warnings.append(
                f"{stage}: some runs skipped records that others scored; see n. Each difference is "
                "over the records that both sides scored."
            )
    if result.contrasts:
        result.notes.append(
            "A difference of two runs leaves out the luck of training. That of two methods allows "
            "for it, and takes one with a single seed to vary as much as the other."
            if result.methods
            else "The differences leave out the luck of training: compare several seeds for that."
        )
    return result
