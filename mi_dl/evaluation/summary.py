"""The content of metrics.json: each target at each level, by fold and by subgroup."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from mi_dl.datasets.cohort import Entry
from mi_dl.evaluation.cases import AnyCases, cases_for
from mi_dl.evaluation.infarct_scores import cascade_cases, cascade_truth
from mi_dl.evaluation.metrics import (
    FURTHER_METRICS,
    HEADLINE_METRICS,
    calibration_error,
    metrics_of,
)
from mi_dl.evaluation.scores import Scores, patient_numbers, sample_sd
from mi_dl.targets.cells import is_blank, plain
from mi_dl.targets.infarction import CASCADE, MI, SITE, WALLS_GIVEN_MI, cascade_target, site_target
from mi_dl.targets.kinds import BINARY, UNKNOWN, is_scored
from mi_dl.targets.labels import labels_of
from mi_dl.targets.stages import STAGE_NAMES, stage_name
from mi_dl.targets.target import Target, reported

LEVELS = ("beat", "record", "patient")
_RELEASED_STAGES = (*STAGE_NAMES.values(), CASCADE)


def stages_in(results: Mapping[str, Any]) -> dict[str, Any]:
    """{stage: {level: ...}} of metrics.json, or of its `validation` or `folds`."""
    own = {stage_name(name): levels for name, levels in results.get("targets", {}).items()}
    return {stage: results[stage] for stage in _RELEASED_STAGES if results.get(stage)} | own


class Evaluation:
    """Scores against the truth of each record.

    Args:
        truths: by target, as `Labels.truth`.
        patients: (records,) a number for each patient.
        healthy: (records,) which controls of MI have a normal ECG.
    """

    def __init__(
        self,
        targets: Sequence[Target],
        truths: Mapping[str, np.ndarray],
        patients: np.ndarray,
        healthy: np.ndarray | None = None,
    ) -> None:
        self._targets = reported(targets)
        self._truths, self._patient, self._healthy = dict(truths), patients, healthy
        self._stages = {stage_name(target.name): target for target in self._targets}
        if MI in self._targets:
            site = self._stages.setdefault(stage_name(SITE), site_target(()))
            sites = self._truths.setdefault(SITE, np.full(len(patients), UNKNOWN))
            self._stages[CASCADE] = cascade_target(site.classes)
            self._truths[CASCADE] = cascade_truth(self._truths[MI.name], sites)

    @classmethod
    def of(cls, entries: Sequence[Entry], targets: Sequence[Target]) -> Self:
        walls = [WALLS_GIVEN_MI] * any(target.name == SITE for target in targets)
        truths = {one.name: labels_of(one, entries).truth for one in (*reported(targets), *walls)}
        healthy = np.array([bool(one.diagnosis and one.diagnosis.healthy) for one in entries])
        return cls(targets, truths, patient_numbers(entries), healthy)

    def _at_level(self, beats: Scores, target: Target, level: str) -> Scores:
        truth = self._truths[target.name]
        scores = beats[is_scored(truth)[beats.record]]
        if level != "beat":
            scores = scores.by_record()
        if level == "patient":
            # A patient recorded before and after an infarct is two cases, weighted together.
            cases = np.column_stack([self._patient, truth])
            scores = scores.mean_by(np.unique(cases, axis=0, return_inverse=True)[1][scores.record])
        return scores

    def _cases(self, scores: Scores, target: Target, point: int = 0) -> AnyCases:
        actual, patients = self._truths[target.name][scores.record], self._patient[scores.record]
        if target.name == CASCADE:
            return cascade_cases(scores, actual, patients)
        if not target.classes:
            return cases_for(target.kind, actual, actual, np.empty((0, 0)), patients)
        probabilities, decisions = (
            scores.probabilities[target.name],
            scores.decisions(target, point),
        )
        return cases_for(target.kind, actual, decisions, probabilities, patients)

    def cases(self, beats: Scores, stage: str, level: str) -> AnyCases:
        target = self._stages[stage]
        return self._cases(self._at_level(beats, target, level), target)

    def _metrics(
        self, scores: Scores, target: Target, intervals: bool = True, point: int = 0
    ) -> dict[str, Any]:
        return metrics_of(self._cases(scores, target, point), target.classes, intervals)

    def _level(self, beats: Scores, target: Target, level: str, intervals: bool) -> dict[str, Any]:
        scores, truth = self._at_level(beats, target, level), self._truths[target.name]
        metrics = self._metrics(scores, target, intervals)
        if target.kind is BINARY:
            probability = scores.probabilities[target.name][:, 0]
            metrics["calibration_error"] = calibration_error(truth[scores.record] == 1, probability)
        if level != "record":
            return metrics
        if target.has_thresholds:
            metrics["high_sensitivity"] = self._metrics(scores, target, intervals, point=1)
        if target == MI and self._healthy is not None:
            mi_or_healthy = scores[((truth == 1) | self._healthy)[scores.record]]
            metrics["against_healthy"] = self._metrics(mi_or_healthy, target, intervals)
        if target.name == SITE and WALLS_GIVEN_MI.name in beats.probabilities:
            infarcts = self._at_level(beats, WALLS_GIVEN_MI, level)
            metrics["walls"] = self._metrics(infarcts, WALLS_GIVEN_MI, intervals)
        return metrics

    def _by_stage(self, beats: Scores, intervals: bool) -> dict[str, Any]:
        return {
            stage: {level: self._level(beats, target, level, intervals) for level in LEVELS}
            for stage, target in self._stages.items()
        }

    def _laid_out(self, by_stage: Mapping[str, Any]) -> dict[str, Any]:
        targets = {target.name: by_stage[stage_name(target.name)] for target in self._targets}
        return {stage: by_stage.get(stage) for stage in _RELEASED_STAGES} | {"targets": targets}

    def stages(self, beats: Scores, intervals: bool = True) -> dict[str, Any]:
        """{"targets": {name: {level: metrics}}}, after the same for MI's three stages."""
        return self._laid_out(self._by_stage(beats, intervals))

    def over_folds(self, beats: Scores) -> dict[str, Any]:
        """The same with {metric: {mean, sd, values}}, over the folds where it is defined."""
        folds = [self._by_stage(beats[beats.fold == fold], False) for fold in np.unique(beats.fold)]
        spreads = {
            stage: {level: spreads_of([fold[stage][level] for fold in folds]) for level in LEVELS}
            for stage in self._stages
        }
        return self._laid_out(spreads)

    def subgroups(
        self, beats: Scores, entries: Sequence[Entry], columns: Sequence[str] = ()
    ) -> dict[str, Any]:
        """{attribute: {value: metrics by record}} of the first target, with each in `targets`."""
        records = beats.by_record()
        members: dict[tuple[str, str], list[int]] = {}
        for row, index in enumerate(records.record):
            for group in _groups_of(entries[index], columns).items():
                members.setdefault(group, []).append(row)
        result: dict[str, Any] = {}
        for (attribute, value), rows in sorted(members.items()):
            own = records[np.array(rows)]
            each = {
                target.name: self._metrics(self._at_level(own, target, "beat"), target)
                for target in self._targets
            }
            result.setdefault(attribute, {})[value] = each[self._targets[0].name] | {
                "targets": each
            }
        return result


def _groups_of(entry: Entry, columns: Sequence[str]) -> dict[str, str]:
    """Age and sex stay in their usual groups, also where they are asked for."""
    cells = {column: entry.cell(column) or "" for column in columns}
    asked = {name: "unknown" if is_blank(cell) else plain(cell) for name, cell in cells.items()}
    usual = {name: group for name, group in entry.groups.items() if name in ("age", "sex")}
    return {**entry.groups, **asked, **usual}


def _spread(values: list[float | None]) -> dict[str, Any]:
    defined = [value for value in values if value is not None]
    return {
        "mean": float(np.mean(defined)) if defined else None,
        "sd": sample_sd(defined),
        "values": values,
    }


def spreads_of(each: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """{metric: {mean, sd, values}} over the same level of several folds, and so `per_class`."""
    spreads: dict[str, Any] = {
        metric: _spread([own.get(metric) for own in each])
        for metric in (*HEADLINE_METRICS, *FURTHER_METRICS)
    }
    spreads["per_class"] = {
        name: {
            metric: _spread([own["per_class"][name][metric] for own in each])
            for metric in HEADLINE_METRICS
            if metric in first
        }
        for name, first in each[0]["per_class"].items()
    }
    return spreads
