"""Differences between models that were scored on the same cases, with 95% intervals over patients.

The variance is the jackknife's, which leaves out one patient at a time. For the AUROC of one case a
patient, that is DeLong's. benchmarks/paired_differences.py measures how often it errs.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

from mi_dl.evaluation.cases import AnyCases

# A variance, and its degrees of freedom.
_Term = tuple[float, float]


def _patient_terms(without: np.ndarray, classes: np.ndarray) -> list[_Term]:
    """One for each class, as a class of few patients makes the whole variance uncertain."""
    squares = (len(without) - 1) / len(without) * (without - without.mean()) ** 2
    return [
        (squares[classes == one].sum(), max((classes == one).sum() - 1, 1))
        for one in np.unique(classes)
    ]


def _seed_terms(first: np.ndarray, second: np.ndarray) -> list[_Term]:
    """A method that was trained once is taken to vary as much as the other."""
    several = [values for values in (first, second) if len(values) > 1]
    if len(several) == 1:
        (values,) = several
        return [(values.var(ddof=1) * (1 + 1 / len(values)), len(values) - 1)]
    return [(values.var(ddof=1) / len(values), len(values) - 1) for values in several]


def _half_width(terms: Sequence[_Term], doubt: float) -> float:
    """By Student's t, with Welch and Satterthwaite's degrees of freedom."""
    variances, freedoms = np.transpose(terms)
    total = variances.sum() + doubt
    uncertainty = (variances**2 / freedoms).sum()
    freedom = min(total**2 / uncertainty, 1e6) if uncertainty else 1e6
    return float(stdtrit(freedom, 0.975) * np.sqrt(total))


def paired_differences(
    first: Sequence[AnyCases], second: Sequence[AnyCases]
) -> dict[str, dict[str, Any]]:
    """{metric: {"difference": first - second, "interval": [low, high]}}; None where undefined.

    Each side is one model, or several seeds of a method, whose spread then widens the interval.
    All must hold the same cases in the same order.
    """
    classes = first[0].strata
    doubts = [cases.doubt() for cases in (*first, *second)]
    result = {}
    for name in first[0].left_out:
        ours, theirs = (np.array([one.left_out[name] for one in side]) for side in (first, second))
        difference, *without = ours.mean(axis=0) - theirs.mean(axis=0)
        interval = None
        if np.isfinite([difference, *without]).all() and len(without) > 1:
            terms = _patient_terms(np.array(without), classes) + _seed_terms(
                ours[:, 0], theirs[:, 0]
            )
            half = _half_width(terms, float(np.mean([doubt.get(name, 0) for doubt in doubts])))
            reach = 2.0 if name == "kappa" else 1.0
            interval = [max(float(difference) - half, -reach), min(float(difference) + half, reach)]
        defined = np.isfinite(difference)
        result[name] = {"difference": float(difference) if defined else None, "interval": interval}
    return result
