"""Turn a network's logits into probabilities and thresholds, fitted on validation data.

A record's probability is the mean over its beats, so that mean is what the fits look at.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.optimize import minimize
from scipy.special import bdtrc, expit, softmax

from mi_dl.errors import UsageError
from mi_dl.evaluation.scores import NO_SITE, group_means

# With fewer validation records of a class than this, a fitted threshold is mostly chance.
MIN_RECORDS_FOR_THRESHOLD = 5
SIGNIFICANCE = 0.05
_ABSENT_SITE_BIAS = -30.0
# How far, as an SD in log-odds, a site's bias is expected to be off.
_SITE_SHIFT = 0.5
_NEWTON_STEPS = 50


@dataclass(frozen=True)
class CalibrationSettings:
    """Choices made on the validation data.

    Args:
        sensitivity: What the high-sensitivity operating point must reach.
        site_balance: 0 gives the sites their true frequencies; 1 divides those out. In between
            it trades accuracy for balanced accuracy.
    """

    sensitivity: float = 0.9
    site_balance: float = 0.0

    def __post_init__(self) -> None:
        if not (0 < self.sensitivity <= 1 and 0 <= self.site_balance <= 1):
            raise UsageError(
                "calibration.sensitivity and calibration.site_balance must lie between 0 and 1, "
                f"not {self.sensitivity} and {self.site_balance}."
            )

    def site_lean(self, counts: np.ndarray) -> np.ndarray:
        """What `site_balance` adds to the bias of sites with so many training records."""
        counts = np.maximum(counts, 1)
        return -self.site_balance * np.log(counts / counts.max(initial=1))


@dataclass(frozen=True)
class Calibration:
    """Scales and biases of the logits, and the thresholds that go with them.

    Attributes:
        findings: the scale and the bias of each wall and mimic.
        prevalence: the share of records with MI that it assumes; None if that was not recorded.
        warnings: what fine-tuning lost, or could not fit.
    """

    mi_scale: float
    mi_bias: float
    site_scale: float
    site_bias: tuple[float, ...]
    balanced_threshold: float
    sensitive_threshold: float
    findings: dict[str, tuple[float, float]] = field(default_factory=dict)
    prevalence: float | None = None
    warnings: tuple[str, ...] = ()

    @property
    def scales_and_biases(self) -> np.ndarray:
        """(1 + findings, 2), MI first."""
        return np.array([(self.mi_scale, self.mi_bias), *self.findings.values()])

    @property
    def thresholds(self) -> np.ndarray:
        return np.array([self.balanced_threshold, self.sensitive_threshold])

    def with_detection(self, scales_and_biases: np.ndarray, thresholds: np.ndarray) -> Self:
        (scale, bias), *findings = map(tuple, scales_and_biases.tolist())
        return replace(
            self,
            mi_scale=scale,
            mi_bias=bias,
            balanced_threshold=float(thresholds[0]),
            sensitive_threshold=float(thresholds[1]),
            findings=dict(zip(self.findings, findings, strict=True)),
        )

    def mi_probability(self, log_odds: np.ndarray) -> np.ndarray:
        return expit(self.mi_scale * log_odds.astype(np.float64) + self.mi_bias)

    def finding_probabilities(self, logits: np.ndarray) -> np.ndarray:
        scale, bias = np.reshape(list(self.findings.values()), (-1, 2)).T
        return expit(scale * logits + bias)

    def site_probabilities(self, logits: np.ndarray) -> np.ndarray:
        if not self.site_bias:
            return np.empty((len(logits), 0))
        return softmax(self.site_scale * logits.astype(np.float64) + self.site_bias, axis=1)


def fit_detection(
    log_odds: np.ndarray, record: np.ndarray, mi: np.ndarray, odds: float = 1.0
) -> tuple[float, float]:
    """Platt scaling, drawn towards no change so that a handful of records cannot wreck it.

    MI has `odds` times the odds among these records that it has where the result is to hold.
    """

    def loss(parameters: np.ndarray) -> float:
        log_scale, bias = parameters
        probability = group_means(expit(np.exp(log_scale) * log_odds + bias), record)
        if odds != 1:
            probability = odds * probability / (1 + (odds - 1) * probability)
        likelihood = np.where(mi, probability, 1 - probability)
        return float(-np.log(likelihood + 1e-12).sum() + 0.5 * (log_scale**2 + bias**2))

    log_scale, bias = minimize(loss, np.zeros(2), bounds=[(-6, 4), (-10, 10)]).x
    return float(np.exp(log_scale)), float(bias)


def fit_scales_and_biases(logits: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Platt scaling of each column of (cases, outputs), by Newton's method: (outputs, 2).

    A label below 0 is unknown. As above, the fit is drawn towards no change.
    """
    design = np.stack([logits.T, np.ones_like(logits.T)], axis=-1).astype(np.float64)
    known, target = labels.T >= 0, labels.T > 0
    unchanged = np.array([1.0, 0.0])
    # From a scale of 0, where the loss curves most, Newton's steps do not overshoot.
    parameters = np.zeros((len(design), 2))
    for _ in range(_NEWTON_STEPS):
        probability = expit((design @ parameters[:, :, None])[:, :, 0])
        slope = ((known * (probability - target))[:, None] @ design)[:, 0] + parameters - unchanged
        weighted = (known * probability * (1 - probability))[:, :, None] * design
        curvature = weighted.swapaxes(1, 2) @ design + np.eye(2)
        step = np.linalg.solve(curvature, slope[:, :, None])[:, :, 0]
        parameters -= step
        if np.abs(step).max(initial=0) < 1e-6:
            break
    return parameters


def _fit_sites(
    logits: np.ndarray,
    record: np.ndarray,
    site: np.ndarray,
    counts: np.ndarray,
    weights: np.ndarray,
) -> tuple[float, np.ndarray]:
    """The scale and the biases that give the sites' true frequencies.

    A network learns the frequencies times its class weights. Those are taken out, a temperature
    scales what remains, and the frequencies go back in. The validation set may then shift each
    site a little.
    """
    prior = np.log(np.maximum(counts, 1) / counts.max(initial=1))
    known = np.flatnonzero(site != NO_SITE)

    def scale_and_bias(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        scale = float(np.exp(parameters[0]))
        bias = prior - scale * (prior + np.log(weights)) + _SITE_SHIFT * parameters[1:]
        return scale, np.where(counts > 0, bias, _ABSENT_SITE_BIAS)

    def loss(parameters: np.ndarray) -> float:
        scale, bias = scale_and_bias(parameters)
        probabilities = group_means(softmax(scale * logits + bias, axis=1), record)
        surprise = -np.log(probabilities[known, site[known]] + 1e-6).sum()
        return float(surprise + 0.5 * parameters @ parameters)

    start = np.zeros(1 + len(counts))
    bounds = [(-5, 3)] + [(-10, 10)] * len(counts)
    return scale_and_bias(minimize(loss, start, bounds=bounds).x if len(known) else start)


def choose_thresholds(
    probability: np.ndarray, mi: np.ndarray, sensitivity: float
) -> tuple[float, float]:
    """The threshold where sensitivity and specificity meet, and one that reaches `sensitivity`.

    The second must reach it with 95% confidence, so that it holds on new patients too, or else
    find every case. Both lie halfway between two cases, and the second is never above the first.
    """
    positives, negatives = np.sort(probability[mi]), np.sort(probability[~mi])
    edges = np.unique(np.concatenate([[0.0], probability, [1.0]]))
    cuts = (edges[:-1] + edges[1:]) / 2
    found = len(positives) - np.searchsorted(positives, cuts)
    balanced = 0.5
    if min(len(positives), len(negatives)) >= MIN_RECORDS_FOR_THRESHOLD:
        rates = found / len(positives), np.searchsorted(negatives, cuts) / len(negatives)
        balanced = cuts[np.lexsort([np.add(*rates), np.minimum(*rates)])[-1]]
    convincing = bdtrc(found - 1, len(positives), sensitivity) <= SIGNIFICANCE
    sensitive = cuts[convincing | (found == len(positives))].max(initial=0.0)
    return float(balanced), float(min(balanced, sensitive))


def fit_calibration(
    log_odds: np.ndarray,
    site_logits: np.ndarray,
    record: np.ndarray,
    mi: np.ndarray,
    site: np.ndarray,
    training_site_counts: np.ndarray,
    settings: CalibrationSettings,
    site_weights: np.ndarray | None = None,
) -> Calibration:
    """Fit on validation beats. `record` (beats,) indexes `mi` and `site`, which are per record.

    `site_weights` are the class weights that the sites were learned with, if any.
    """
    present, record = np.unique(record, return_inverse=True)
    mi, site, log_odds = mi[present], site[present], log_odds.astype(np.float64)
    scale, bias = fit_detection(log_odds, record, mi)
    probability = group_means(expit(scale * log_odds + bias), record)

    weights = np.ones(len(training_site_counts)) if site_weights is None else site_weights
    site_scale, site_bias = _fit_sites(
        site_logits.astype(np.float64), record, site, training_site_counts, weights
    )
    lean = settings.site_lean(training_site_counts)
    return Calibration(
        scale,
        bias,
        site_scale,
        tuple((site_bias + lean * (training_site_counts > 0)).tolist()),
        *choose_thresholds(probability, mi, settings.sensitivity),
        prevalence=float(mi.mean()),
    )
