"""What is scored of MI beside its two targets: both in a cascade, and each wall."""

from collections.abc import Mapping, Sequence

import numpy as np

from mi_dl.evaluation.cases import Cases
from mi_dl.evaluation.scores import Scores
from mi_dl.targets.infarction import FINDINGS, MI, SITE, WALLS, WALLS_GIVEN_MI, site_target
from mi_dl.targets.kinds import UNKNOWN
from mi_dl.targets.target import Target


def cascade_truth(mi: np.ndarray, site: np.ndarray) -> np.ndarray:
    """0 for a control, else 1 + the site."""
    cascade = np.where(mi == 1, np.where(site == UNKNOWN, UNKNOWN, site + 1), mi)
    # Over controls alone, its "sensitivity" would be the detector's specificity.
    return np.where((site != UNKNOWN).any(), cascade, UNKNOWN)


def cascade_cases(scores: Scores, actual: np.ndarray, patients: np.ndarray) -> Cases:
    """A missed MI is an error, whatever its site."""
    mi = scores.probabilities[MI.name]
    given_mi = scores.probabilities.get(SITE, mi[:, :0])
    site = scores.decisions(site_target(())) if given_mi.size else 0
    predicted = np.where(scores.decisions(MI), site + 1, 0)
    return Cases(actual, predicted, np.hstack([1 - mi, mi * given_mi]), patients, binary=False)


def _wall_given_mi(
    wall: str, outputs: Mapping[str, Target], probabilities: Mapping[str, np.ndarray]
) -> np.ndarray:
    if FINDINGS in outputs and wall in outputs[FINDINGS].classes:
        own = probabilities[FINDINGS][:, outputs[FINDINGS].classes.index(wall)]
        return np.minimum(own / np.maximum(probabilities[MI.name][:, 0], 1e-30), 1)
    return probabilities[SITE] @ np.isin(outputs[SITE].classes, list(WALLS[wall]))


def scores_of(
    outputs: Sequence[Target],
    record: np.ndarray,
    fold: int,
    probabilities: Mapping[str, np.ndarray],
    thresholds: Mapping[str, np.ndarray],
) -> Scores:
    """A model's outputs as they are scored. Its walls are its own, or else sums of its sites."""
    by_name = {target.name: target for target in outputs}
    kept = {name: own for name, own in probabilities.items() if by_name[name].auxiliary is None}
    cuts = {
        name: np.broadcast_to(thresholds[name], (*kept[name].shape, 2))
        for name in kept
        if by_name[name].has_thresholds
    }
    if SITE in by_name:
        walls = np.column_stack([_wall_given_mi(wall, by_name, probabilities) for wall in WALLS])
        kept[WALLS_GIVEN_MI.name] = walls
        cuts[WALLS_GIVEN_MI.name] = np.full((*walls.shape, 2), 0.5)
    return Scores(record, np.full(len(record), fold), kept, cuts)
