"""From a Record to a verdict."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mi_dl.errors import RecordError, UsageError, did_you_mean
from mi_dl.features.preprocessing import Prepared, prepare
from mi_dl.inference.bundle import OPERATING_POINTS, PRETRAINED, SHIPPED, Bundle, find_model
from mi_dl.records.leads import can_provide
from mi_dl.records.record import Record


@dataclass(frozen=True)
class Prediction:
    """A model's verdict on one recording. For research; it is not a diagnosis.

    Attributes:
        mi: whether `mi_probability` reaches `threshold`.
        site: the likeliest site, or None when `mi` is false.
        site_probabilities: of each site, given MI.
        beats: how many beats went into the verdict.
        model: the method that gave it.
    """

    record: str
    mi_probability: float
    mi: bool
    site: str | None
    site_probabilities: dict[str, float]
    beats: int
    warnings: list[str]
    threshold: float
    model: str


@dataclass(frozen=True, eq=False)
class Analysis:
    """A prediction with what led to it, for reports and evaluation. Not a public interface."""

    prediction: Prediction
    bundle: Bundle
    prepared: Prepared
    row_mi_probability: np.ndarray
    row_site_probabilities: np.ndarray


def analyse(predictor: "Predictor", record: Record, frank: str | None = None) -> Analysis:
    """`frank` overrides the model's choice between measured and estimated Frank leads."""
    bundle = predictor._bundle_for(record)
    description = bundle.description
    settings = description.preprocessing
    if frank is not None:
        settings = replace(settings, frank="kors" if frank == "kors" else "measured")
    prepared = prepare(record, settings)
    inputs = bundle.inputs(prepared)
    row_mi, row_sites = bundle.score(inputs)

    warnings = [*prepared.warnings, *description.warnings]
    beats = len(prepared.peaks)
    if bundle.feature_set is not None and len(inputs) < beats:
        warnings.append(
            f"{beats - len(inputs)} of {beats} beats gave no features and were not used."
        )
        beats = len(inputs)
    if not settings.holds_band(record.fs):
        warnings.append(
            f"At {record.fs:g} Hz the record lacks frequencies that the model was trained on."
        )
    probability = float(row_mi.mean())
    threshold = description.thresholds[predictor._operating_point]
    sites = dict(zip(description.sites, row_sites.mean(axis=0).tolist(), strict=True))
    mi = probability >= threshold
    site = max(sites, key=sites.__getitem__) if mi and sites else None
    prediction = Prediction(
        record.name, probability, mi, site, sites, beats, warnings, threshold, description.method
    )
    return Analysis(prediction, bundle, prepared, row_mi, row_sites)


class Predictor:
    """Runs an exported or shipped model on onnxruntime. Make one with `Predictor.load`."""

    def __init__(self, bundles: Sequence[Bundle], operating_point: str) -> None:
        if operating_point not in OPERATING_POINTS:
            hint = did_you_mean(operating_point, OPERATING_POINTS)
            raise UsageError(f"Unknown operating point '{operating_point}'. {hint}")
        self._bundles = bundles
        self._operating_point = operating_point

    @classmethod
    def load(
        cls, path: str | Path | None = None, *, operating_point: str = "balanced"
    ) -> "Predictor":
        """Open a model folder, a run, or the shipped "resnet" or "resnet-vcg".

        With no path, each record gets the shipped model that fits its leads.
        `operating_point` is "balanced" or "high-sensitivity".
        """
        if path is None:
            return cls([Bundle(PRETRAINED / name) for name in SHIPPED], operating_point)
        bundle = Bundle(find_model(path))
        bundle.check()
        return cls([bundle], operating_point)

    def _bundle_for(self, record: Record) -> Bundle:
        if not isinstance(record, Record):
            raise UsageError(
                f"predict takes a Record, not a {type(record).__name__}. Use mi_dl.read_record."
            )
        if len(self._bundles) == 1:
            return self._bundles[0]
        for bundle in self._bundles:
            if can_provide(record.leads, bundle.description.preprocessing.leads):
                return bundle
        raise RecordError(
            f"{record.name}: no shipped model fits the leads {', '.join(record.leads)}. They need "
            "V1-V6 with two limb leads, or X, Y and Z. Name the leads with --leads, or train a "
            "model for these and pass --model."
        )

    def predict(self, record: Record) -> Prediction:
        """Raises RecordError when the record lacks leads or its signal is unfit."""
        return analyse(self, record).prediction
