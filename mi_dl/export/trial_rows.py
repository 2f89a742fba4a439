"""The simulated inputs on which an export is checked, and which its test vectors hold."""

import json
from dataclasses import replace
from typing import Any

import numpy as np

from mi_dl.datasets.synthetic import simulate_record
from mi_dl.features.preprocessing import Preprocessing, prepare
from mi_dl.inference.bundle import FORMAT_VERSION, Bundle
from mi_dl.records.leads import select_leads

# The most that a probability may differ between two forms of one model.
TOLERANCE = 1e-4
_LEAD_SETS = (["II"], ["I", "II", "V2"], ["V1", "V6"])


def trial_seconds(settings: Preprocessing) -> float:
    return max(6, settings.strip_seconds) if settings.beats == "strip" else 6


def trial_rows(model: Bundle) -> list[np.ndarray]:
    """The inputs of model.onnx for each of a few records."""
    settings = model.description.preprocessing
    seconds = trial_seconds(settings)
    records = [
        replace(simulate_record(site, seconds, seed=1), age=age, sex=sex)
        for site, age, sex in ((None, 34, "female"), ("AMI", 79, "male"), ("ILMI", 55, "male"))
    ]
    if settings.any_leads:
        records += [select_leads(records[1], leads) for leads in _LEAD_SETS]
    return [model.inputs(prepare(record, settings)) for record in records]


def rounded(values: np.ndarray) -> np.ndarray:
    """Of millivolts, so that they print short."""
    return np.round(values.astype(np.float64), 5)


def vector_json(entries: dict[str, Any]) -> bytes:
    document = {"format_version": FORMAT_VERSION, "synthetic": True, **entries}
    return json.dumps(document, separators=(",", ":"), default=np.ndarray.tolist).encode()
