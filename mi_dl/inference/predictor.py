"""Choose a model for each Record, and ask for its prediction."""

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
        """Load a model for prediction.

        Args:
            path: A model folder, the folder of a training run, or the name of a
                [pretrained model](model-card.md). By default each recording gets the pretrained
                model that fits its leads, as in `mi-dl predict`.
            operating_point: Which of the model's two thresholds to use. "balanced" makes
                sensitivity and specificity about equal on the validation set. "high-sensitivity"
                misses fewer positive cases and raises more false alarms.
            trust_code: Whether the model may import and run the feature functions that it was
                trained with. Only a model with your own features needs this. Set it only if you
                trust that code.

        Returns:
            The predictor.

        Raises:
            MiDlError: The model is missing or damaged, it needs `trust_code`, or the operating
                point is unknown.

        Examples:
            >>> import mi_dl
            >>> predictor = mi_dl.Predictor.load("resnet-vcg", operating_point="high-sensitivity")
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
                f"no pretrained model fits the leads {', '.join(record.leads)}. They "
                "need a standard lead, or X, Y and Z. Name the leads with --leads, or train a "
                "model for these and pass --model.",
            )
        return self._bundles[0]

    def predict(self, record: Record) -> Prediction:
        """Check one recording's signal, and make a prediction for it.

        Args:
            record: The recording, from `read_record` or made from your own array.

        Returns:
            The probabilities and predicted labels, with any warnings about the signal.

        Raises:
            RecordError: The recording lacks leads that the model needs, or it fails the
                [signal checks](signal-quality.md).

        Examples:
            >>> import mi_dl
            >>> record = mi_dl.read_record("demo/new-patients/inferior.hea")
            >>> prediction = mi_dl.Predictor.load().predict(record)
            >>> prediction.mi, prediction.site
            (True, 'IMI')
        """
        return analyse(self, record).prediction
