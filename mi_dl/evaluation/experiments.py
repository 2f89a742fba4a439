"""The table of a grid: each experiment's metrics over its repeats, and paired differences."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import stdtrit

from mi_dl.evaluation.contrasts import contrast
from mi_dl.evaluation.metrics import FURTHER_METRICS, HEADLINE_METRICS
from mi_dl.evaluation.predictions_table import Predictions
from mi_dl.evaluation.scores import sample_sd
from mi_dl.evaluation.summary import stages_in
from mi_dl.targets.infarction import CASCADE
from mi_dl.targets.stages import JOINT

KEPT_SHARE = "kept_share"
# Which records were tested: the fingerprint of a run's split, and a fold of it.
_TestSet = tuple[str, int]


@dataclass(frozen=True)
class Result:
    """One metric of one experiment, for a whole stage or for the class `label`.

    Attributes:
        mean: over the runs. A k-fold run counts with its folds pooled.
        sd: over the runs; or, for a single run, over its folds.
        missing: the data has no test case of this class.
        difference: `mean` minus that of the experiment `against`, with its 95% interval.
    """

    experiment: str
    stage: str
    level: str
    label: str
    metric: str
    mean: float | None
    sd: float | None
    runs: int
    published: float | None = None
    missing: bool = False
    against: str | None = None
    difference: float | None = None
    interval: Sequence[float] | None = None


@dataclass(frozen=True, eq=False)
class Experiment:
    """Runs that differ only in their seeds, each as its metrics.json and its predictions.

    `test_fraction` is that of a hold-out split, and None for folds.
    """

    name: str
    level: str
    runs: Sequence[tuple[Mapping[str, Any], Predictions]]
    test_fraction: float | None
    published: Mapping[str, Any] = field(default_factory=dict)

    @property
    def test_sets(self) -> set[str]:
        return {metrics["test_set"] for metrics, _ in self.runs}

    @property
    def stages(self) -> list[str]:
        every = (pair for metrics, _ in self.runs for pair in stages_in(metrics).items())
        scored = (stage for stage, levels in every if levels[self.level]["count"])
        return list(dict.fromkeys([*scored, *self.published]))

    def _level(self, results: Mapping[str, Any], stage: str) -> Mapping[str, Any]:
        return stages_in(results).get(stage, {}).get(self.level, {})

    def classes(self, stage: str) -> list[str]:
        own = (name for m, _ in self.runs for name in self._level(m, stage).get("classes", ()))
        return list(dict.fromkeys(own))

    def _value(self, results: Mapping[str, Any], stage: str, metric: str, label: str) -> Any:
        own = self._level(results, stage)
        if label:
            own = own.get("per_class", {}).get(label, {})
            # Where a case has one class, metrics.json follows the papers and calls it accuracy.
            metric = "accuracy" if metric == "sensitivity" and metric not in own else metric
        return own.get(metric)

    def by_test_set(self, stage: str, metric: str, label: str = "") -> dict[_TestSet, float]:
        """The mean over the seeds of training, wherever it is defined."""
        found: dict[_TestSet, list[float]] = {}
        for metrics, _ in self.runs:
            own = self._value(metrics.get("folds", metrics), stage, metric, label)
            for fold, value in enumerate(own["values"] if isinstance(own, dict) else [own]):
                if value is not None:
                    found.setdefault((metrics["test_set"], fold), []).append(value)
        return {key: float(np.mean(values)) for key, values in found.items()}

    def _result(self, stage: str, metric: str, label: str, values: list[float]) -> Result:
        published = self.published.get(stage) or {}
        if label:
            published = {"sensitivity": (published.get("per_class") or {}).get(label)}
        mean, runs = float(np.mean(values)) if values else None, len(self.runs)
        own = Result(self.name, stage, self.level, label, metric, mean, sample_sd(values), runs)
        return replace(own, published=published.get(metric))

    def _measured(self, stage: str, metric: str, label: str = "") -> Result:
        values = (self._value(metrics, stage, metric, label) for metrics, _ in self.runs)
        result = self._result(stage, metric, label, [one for one in values if one is not None])
        if len(self.runs) == 1:
            by_fold = list(self.by_test_set(stage, metric, label).values())
            return replace(result, sd=sample_sd(by_fold))
        return result

    def results(self, stage: str) -> Iterator[Result]:
        yield from (self._measured(stage, one) for one in (*HEADLINE_METRICS, *FURTHER_METRICS))
        fits = (fit for metrics, _ in self.runs for fit in metrics.get("fits", ()))
        own = (fit for fit in fits if fit["stage"] == (JOINT if stage == CASCADE else stage))
        if shares := [fit[KEPT_SHARE] for fit in own if fit[KEPT_SHARE] is not None]:
            yield self._result(stage, KEPT_SHARE, "", shares)
        published = (self.published.get(stage) or {}).get("per_class") or {}
        for label in dict.fromkeys([*self.classes(stage), *map(str, published)]):
            missing = not any(self._value(m, stage, "count", label) for m, _ in self.runs)
            for metric in ("sensitivity", "specificity", "precision", "f1"):
                result = self._measured(stage, metric, label)
                yield replace(result, mean=None, sd=None, missing=True) if missing else result


def resampled_half_width(differences: Sequence[float], test_fraction: float) -> float:
    """Of a 95% interval over repeated splits or folds (Nadeau and Bengio 2003).

    Their training sets overlap, so the plain standard error would be too small.
    """
    count = len(differences)
    variance = np.var(differences, ddof=1) * (1 / count + test_fraction / (1 - test_fraction))
    return float(stdtrit(count - 1, 0.975) * np.sqrt(variance))


def _intervals(
    own: Experiment, base: Experiment, stage: str, differences: Mapping[str, float]
) -> dict[str, Sequence[float] | None]:
    """Over patients where there is one test set, and else over the splits or folds."""
    if len(own.test_sets) == 1 and own.level != "beat":
        ours, theirs = ([predictions for _, predictions in one.runs] for one in (own, base))
        paired = contrast(stage, own.level, (own.name, base.name), ours, theirs)
        return {name: one["interval"] for name, one in paired.differences.items()} if paired else {}
    intervals: dict[str, Sequence[float] | None] = {}
    for metric, difference in differences.items():
        first, second = (one.by_test_set(stage, metric) for one in (own, base))
        gaps = [first[key] - second[key] for key in first if key in second]
        if len(set(gaps)) > 1:  # without any spread, an interval would claim certainty
            folds = 1 + max(fold for _, fold in first)
            half = resampled_half_width(gaps, own.test_fraction or 1 / max(folds, 2))
            intervals[metric] = difference - half, difference + half
    return intervals


def _paired(own: Experiment, base: Experiment, stage: str) -> Iterator[Result]:
    results = list(own.results(stage))
    ours, theirs = (
        {one.metric: one.mean for one in side if not one.label and one.mean is not None}
        for side in (results, base.results(stage))
    )
    shared = (name for name in HEADLINE_METRICS if name in ours and name in theirs)
    differences = {name: ours[name] - theirs[name] for name in shared}
    intervals = _intervals(own, base, stage, differences)
    for one in results:
        if not one.label and one.metric in differences:
            difference, interval = differences[one.metric], intervals.get(one.metric)
            one = replace(one, against=base.name, difference=difference, interval=interval)
        yield one


def results_of(experiments: Sequence[Experiment]) -> list[Result]:
    """Each experiment is paired with the first that has its test sets and classes.

    That one is set by the grid's file, so the baseline is never chosen by its test results.
    """
    results: list[Result] = []
    bases: dict[object, Experiment] = {}
    for own in experiments:
        for stage in own.stages:
            question = stage, own.level, frozenset(own.test_sets), tuple(own.classes(stage))
            base = bases.setdefault(question, own)
            results += own.results(stage) if base is own else _paired(own, base, stage)
    return results
