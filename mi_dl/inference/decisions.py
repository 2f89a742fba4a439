"""From a record's probabilities to the fields of its Prediction."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mi_dl.inference.description import Description
from mi_dl.targets.infarction import FINDINGS, MI, SITE, WALLS

# A mimic is named when it is likelier than not.
_LIKELY = 0.5
_MI_FIELDS = ("mi_probability", "mi", "site", "site_probabilities", "threshold", "walls", "mimics")


def _mi_fields(own: Mapping[str, Any], findings: Mapping[str, float]) -> dict[str, Any]:
    if MI.name not in own["labels"]:
        return dict.fromkeys(_MI_FIELDS)
    return {
        "mi_probability": own["probabilities"][MI.name],
        "mi": own["labels"][MI.name],
        "site": own["labels"].get(SITE),
        "site_probabilities": dict(own["probabilities"].get(SITE, {})),
        "threshold": own["thresholds"][MI.name],
        "walls": {wall: findings[wall] for wall in WALLS if wall in findings},
        "mimics": [name for name, p in findings.items() if name not in WALLS and p >= _LIKELY],
    }


def decided(
    description: Description,
    probabilities: Mapping[str, np.ndarray],
    thresholds: Mapping[str, np.ndarray],
) -> dict[str, Any]:
    """Both are (columns,) by output."""
    own: dict[str, Any] = {"probabilities": {}, "labels": {}, "thresholds": {}}
    for target in description.targets:
        name, kind, classes = target.name, target.kind, target.classes
        (decision,) = kind.decide(probabilities[name][None], thresholds[name])
        applies = target.given is None or own["labels"][target.given.name]
        own["probabilities"][name] = kind.named(probabilities[name], classes)
        own["labels"][name] = kind.label(decision, classes) if applies else None
        if target.has_thresholds:
            own["thresholds"][name] = kind.named(thresholds[name], classes)
    found = probabilities[FINDINGS].tolist() if description.findings else []
    return own | _mi_fields(own, dict(zip(description.findings, found, strict=True)))
