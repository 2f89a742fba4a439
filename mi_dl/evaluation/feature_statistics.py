"""How far each handcrafted feature differs between classes: Welch's t, or the ANOVA F."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from mi_dl.evaluation.scores import group_means
from mi_dl.targets.kinds import MULTILABEL, UNKNOWN
from mi_dl.targets.target import Target


@dataclass(frozen=True, eq=False)
class FeatureStatistics:
    """Of one target, or of one class of a multilabel target. What is undefined is NaN.

    Attributes:
        groups: by class, the (patients or beats, features) values that were tested.
        test: "t" for two classes, which is positive where the second has the larger mean; or "F".
        adjusted: `p`, corrected for the number of features by Benjamini and Hochberg's method.
    """

    name: str
    groups: dict[str, np.ndarray]
    test: str
    statistic: np.ndarray
    p: np.ndarray
    adjusted: np.ndarray

    @property
    def order(self) -> np.ndarray:
        """The features, from the largest difference to the smallest."""
        return np.argsort(-np.nan_to_num(np.abs(self.statistic), nan=-1), kind="stable")


def _by_patient(
    values: np.ndarray, labels: np.ndarray, patients: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each patient's mean and class. One with several counts once, in the one with most beats."""
    _, owner = np.unique(patients, return_inverse=True)
    counts = np.zeros((owner.max() + 1, labels.max() + 1), int)
    np.add.at(counts, (owner, labels), 1)
    usual = counts.argmax(axis=1)
    kept = labels == usual[owner]
    return group_means(values[kept], owner[kept]), usual


def _tested(name: str, groups: dict[str, np.ndarray]) -> FeatureStatistics:
    with warnings.catch_warnings(action="ignore"):  # of constant features and tiny classes
        if len(groups) == 2:
            first, second = groups.values()
            test, (statistic, p) = "t", stats.ttest_ind(second, first, equal_var=False)
        else:
            test, (statistic, p) = "F", stats.f_oneway(*groups.values())
    constant = np.ptp(np.vstack(list(groups.values())), axis=0) == 0
    statistic, p = (np.where(constant, np.nan, one) for one in (statistic, p))
    adjusted = p.copy()
    if (defined := np.isfinite(p)).any():
        adjusted[defined] = stats.false_discovery_control(p[defined])
    return FeatureStatistics(name, groups, test, statistic, p, adjusted)


def _questions(
    target: Target, truth: np.ndarray
) -> Iterator[tuple[str, Sequence[str], np.ndarray]]:
    if target.kind is not MULTILABEL:
        yield target.name, target.classes, truth
        return
    for name, own in zip(target.classes, truth.T, strict=True):
        yield f"{target.name} {name}", ("no", "yes"), own.astype(int)


def feature_statistics(
    target: Target, values: np.ndarray, truth: np.ndarray, patients: np.ndarray | None
) -> Iterator[FeatureStatistics]:
    """Each argument has a row for each beat. Without `patients`, beats count as independent.

    A target with fewer than two classes in the data gives nothing.
    """
    for name, classes, labels in _questions(target, truth):
        known = labels != UNKNOWN
        own, labels = values[known].astype(np.float64), labels[known]
        if patients is not None and known.any():
            own, labels = _by_patient(own, labels, patients[known])
        groups = {classes[label]: own[labels == label] for label in np.unique(labels)}
        if len(groups) > 1:
            yield _tested(name, groups)
