"""A target's calibration as data, from which NumPy and the ONNX graphs both apply it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mi_dl.targets.target import Target

OPERATING_POINTS = ("balanced", "high-sensitivity")


class Calibration(NamedTuple):
    """The probabilities are the kind's activation of `scale * scores + bias`.

    For a model of any leads, each array may have a first axis for the set of leads.

    Attributes:
        scale, bias: (columns,). Empty in a model that holds them in its graph alone.
        thresholds: (columns, 2), for each operating point; (0, 2) for a target that has none.
        prevalence: the share of positive records that a binary target's probabilities assume.
    """

    scale: np.ndarray
    bias: np.ndarray
    thresholds: np.ndarray
    prevalence: float | None = None

    @property
    def pairs(self) -> np.ndarray:
        """(columns, 2): the scale and the bias."""
        return np.stack([self.scale, self.bias], axis=-1)

    def with_pairs(self, pairs: np.ndarray) -> "Calibration":
        return self._replace(scale=pairs[..., 0], bias=pairs[..., 1])

    def for_sets(self, numbers: Any) -> "Calibration":
        return Calibration(self.scale[numbers], self.bias[numbers], self.thresholds[numbers])

    @classmethod
    def stacked(cls, each: Sequence["Calibration"]) -> "Calibration":
        """One for each set of leads, as one."""
        scale, bias, thresholds, _ = zip(*each, strict=True)
        return cls(np.array(scale), np.array(bias), np.array(thresholds))

    def probabilities(self, target: Target, scores: np.ndarray) -> np.ndarray:
        return target.kind.activate(self.scale * scores.astype(np.float64) + self.bias)

    def to_json(self) -> dict[str, Any]:
        return {
            "scale": self.scale.tolist(),
            "bias": self.bias.tolist(),
            "thresholds": dict(zip(OPERATING_POINTS, self.thresholds.T.tolist(), strict=True)),
            "prevalence": self.prevalence,
        }

    @classmethod
    def from_json(cls, target: Target, stored: Mapping[str, Any]) -> "Calibration":
        """Raises KeyError, TypeError or ValueError unless it fits `target`."""
        scale, bias = (np.array(stored.get(key, ()), np.float64) for key in ("scale", "bias"))
        points = stored.get("thresholds") or dict.fromkeys(OPERATING_POINTS, ())
        thresholds = np.array([points[point] for point in OPERATING_POINTS], np.float64)
        thresholds, columns = thresholds.reshape(2, -1).T, len(target.columns)
        fits = scale.shape == bias.shape and scale.shape in ((0,), (columns,))
        if not (fits and len(thresholds) == columns * target.has_thresholds):
            raise ValueError(f"the calibration of {target.name} does not fit its classes")
        if not ((thresholds >= 0) & (thresholds <= 1)).all():
            raise ValueError("a threshold lies outside 0-1")
        if (prevalence := stored.get("prevalence")) is not None and not 0 < prevalence < 1:
            raise ValueError("the prevalence lies outside 0-1")
        return cls(scale, bias, thresholds, prevalence)


NO_THRESHOLDS = np.empty((0, 2))
