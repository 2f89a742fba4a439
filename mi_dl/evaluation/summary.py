"""The content of metrics.json: each stage at each level, by fold and by subgroup."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mi_dl.datasets.cohort import Entry
from mi_dl.evaluation.metrics import calibration_error, classification_metrics
from mi_dl.evaluation.paired import Cases
from mi_dl.evaluation.scores import NO_SITE, Scores, patient_numbers, site_indices

CONTROL = "no MI"
DETECTION_CLASSES = (CONTROL, "MI")
STAGES = ("detection", "localization", "cascade")
LEVELS = ("beat", "record", "patient")
HEADLINE_METRICS = (
    "accuracy",
    "sensitivity",
    "specificity",
    "kappa",
    "auroc",
    "balanced_accuracy",
    "precision",
    "f1",
)


class Evaluation:
    """Scores against the labels of a cohort's entries."""

    def __init__(self, entries: Sequence[Entry], sites: Sequence[str]) -> None:
        self._entries = entries
        self._sites = tuple(sites)
        self._mi = np.array([entry.mi for entry in entries])
        self._healthy = np.array([entry.healthy for entry in entries])
        self._site = site_indices(entries, sites)
        self._patient = patient_numbers(entries)
        # The true class of each record in each stage; NO_SITE where the stage cannot judge it.
        cascade = np.where(self._mi, np.where(self._site == NO_SITE, NO_SITE, self._site + 1), 0)
        self._actual = {
            "detection": self._mi.astype(int),
            "localization": self._site,
            # Over controls alone, its "sensitivity" would be the detector's specificity.
            "cascade": np.where((self._site != NO_SITE).any(), cascade, NO_SITE),
        }

    def _at_level(self, beats: Scores, stage: str, level: str) -> Scores:
        actual = self._actual[stage]
        scores = beats[actual[beats.record] != NO_SITE]
        if level != "beat":
            scores = scores.by_record()
        if level == "patient":
            # A patient recorded before and after an infarct is two cases, weighted together.
            case = self._patient * (actual.max() + 2) + actual
            scores = scores.mean_by(case[scores.record])
        return scores

    def _answers(self, scores: Scores, stage: str, sensitive: bool) -> tuple[Sequence[str], Cases]:
        mi, given_mi = scores.mi_probability[:, None], scores.site_probabilities
        called = scores.mi_probability >= scores.thresholds[:, int(sensitive)]
        classes: Sequence[str]
        if stage == "detection":
            classes, probabilities, predicted = DETECTION_CLASSES, np.hstack([1 - mi, mi]), called
        else:
            site = given_mi.argmax(axis=1) if self._sites else np.zeros(len(scores), int)
            classes, probabilities, predicted = self._sites, given_mi, site
            if stage == "cascade":
                classes, probabilities = (CONTROL, *classes), np.hstack([1 - mi, mi * given_mi])
                predicted = np.where(called, site + 1, 0)
        actual, patients = self._actual[stage][scores.record], self._patient[scores.record]
        return classes, Cases(actual, predicted, probabilities, patients, stage == "detection")

    def cases(self, beats: Scores, stage: str, level: str) -> Cases:
        return self._answers(self._at_level(beats, stage, level), stage, sensitive=False)[1]

    def _metrics(
        self, scores: Scores, stage: str, intervals: bool = True, sensitive: bool = False
    ) -> dict[str, Any]:
        classes, own = self._answers(scores, stage, sensitive)
        patients = own.patients if intervals else None
        return classification_metrics(
            own.actual, own.predicted, own.probabilities, classes, patients, own.binary
        )

    def _level(self, beats: Scores, stage: str, level: str, intervals: bool) -> dict[str, Any]:
        scores = self._at_level(beats, stage, level)
        metrics = self._metrics(scores, stage, intervals)
        if stage == "detection":
            mi = self._mi[scores.record]
            metrics["calibration_error"] = calibration_error(mi, scores.mi_probability)
        if stage == "detection" and level == "record":
            metrics["high_sensitivity"] = self._metrics(scores, stage, intervals, sensitive=True)
            mi_or_healthy = scores[(self._mi | self._healthy)[scores.record]]
            metrics["against_healthy"] = self._metrics(mi_or_healthy, stage, intervals)
        return metrics

    def stages(self, beats: Scores, intervals: bool = True) -> dict[str, Any]:
        """{stage: {level: metrics}}. In the cascade a missed MI is an error, whatever its site."""
        return {
            stage: {level: self._level(beats, stage, level, intervals) for level in LEVELS}
            for stage in STAGES
        }

    def over_folds(self, beats: Scores) -> dict[str, Any]:
        """{stage: {level: {metric: {mean, sd, values}}}}, over the folds where it is defined."""
        folds = [
            self.stages(beats[beats.fold == f], intervals=False) for f in np.unique(beats.fold)
        ]
        return {
            stage: {
                level: {
                    metric: _spread([fold[stage][level][metric] for fold in folds])
                    for metric in HEADLINE_METRICS
                }
                for level in LEVELS
            }
            for stage in STAGES
        }

    def subgroups(self, beats: Scores) -> dict[str, Any]:
        """{attribute: {value: detection metrics by record}}."""
        records = beats.by_record()
        members: dict[tuple[str, str], list[int]] = {}
        for row, index in enumerate(records.record):
            for group in self._entries[index].groups.items():
                members.setdefault(group, []).append(row)
        result: dict[str, Any] = {}
        for (attribute, value), rows in sorted(members.items()):
            metrics = self._metrics(records[np.array(rows)], "detection")
            result.setdefault(attribute, {})[value] = metrics
        return result


def _spread(values: list[float | None]) -> dict[str, Any]:
    defined = [value for value in values if value is not None]
    return {
        "mean": float(np.mean(defined)) if defined else None,
        "sd": float(np.std(defined, ddof=1)) if len(defined) > 1 else None,
        "values": values,
    }
