"""Choose a model for each Record, and ask for its verdict."""

from collections.abc import Sequence
from pathlib import Path
from typing import Self

from mi_dl.errors import RecordError, UsageError, did_you_mean
from mi_dl.inference.analysis import Analysis, analyse_with
from mi_dl.inference.bundle import DEFAULTS, PRETRAINED, Bundle, find_model
from mi_dl.inference.prediction import Prediction
from mi_dl.records.leads import FRANK_LEADS, can_provide
from mi_dl.records.record import Record
from mi_dl.targets.calibration import OPERATING_POINTS


def analyse(predictor: "RecordPredictor", record: Record, frank: str | None = None) -> Analysis:
    return analyse_with(predictor._bundle_for(record), predictor._operating_point, record, frank)


class RecordPredictor:
    """The part of `mi_dl.Predictor` that takes one Record at a time."""

    def __init__(self, bundles: Sequence[Bundle], operating_point: str) -> None:
        if operating_point not in OPERATING_POINTS:
            hint = did_you_mean(operating_point, OPERATING_POINTS)
            raise UsageError(f"Unknown operating point '{operating_point}'. {hint}")
        self._bundles = bundles
        self._operating_point = operating_point

    @classmethod
    def load(
        cls,
        path: str | Path | None = None,
        *,
        operating_point: str = "balanced",
        trust_code: bool = False,
    ) -> Self:
        """Open a model folder, a run, or a shipped model by its name.

        With no path, each record gets the shipped model that fits its leads.
        `operating_point` is "balanced" or "high-sensitivity". `trust_code` lets a model import and
        run the feature functions that it was trained with.
        """
        if path is None:
            return cls([Bundle(PRETRAINED / name) for name in DEFAULTS], operating_point)
        bundle = Bundle(find_model(path), trust_code)
        bundle.check()
        return cls([bundle], operating_point)

    def _bundle_for(self, record: Record) -> Bundle:
        if not isinstance(record, Record):
            raise UsageError(
                f"predict takes a Record, not a {type(record).__name__}. Use mi_dl.read_record."
            )
        if len(self._bundles) == 1:
            return self._bundles[0]
        # A model that gets all its leads comes before one that makes do with some.
        for bundle in self._bundles:
            if can_provide(record.leads, bundle.description.preprocessing.leads):
                return bundle
        if isinstance(record.leads, tuple) and set(record.leads) < set(FRANK_LEADS):
            raise RecordError.about(
                record.name,
                "no model",
                f"no shipped model fits the leads {', '.join(record.leads)}. They "
                "need a standard lead, or X, Y and Z. Name the leads with --leads, or train a "
                "model for these and pass --model.",
            )
        return self._bundles[0]

    def predict(self, record: Record) -> Prediction:
        """Raises RecordError when the record lacks leads or its signal is unfit."""
        return analyse(self, record).prediction
