"""From a Record to a verdict."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from mi_dl.errors import RecordError, UsageError, did_you_mean
from mi_dl.features.preprocessing import Prepared, Preprocessing, prepare
from mi_dl.inference.bundle import DEFAULTS, OPERATING_POINTS, PRETRAINED, Bundle, find_model
from mi_dl.inference.st_rule import elevated_leads, j_levels
from mi_dl.quality.beat_changes import check_beat_changes
from mi_dl.records.lead_sets import ALL_TWELVE, WALL_LEADS, set_number, unseen_walls
from mi_dl.records.leads import FRANK_LEADS, STANDARD_LEADS, can_provide
from mi_dl.records.record import Record

# A mimic is named when it is likelier than not.
_LIKELY = 0.5


@dataclass(frozen=True)
class Prediction:
    """A model's verdict on one recording. For research; it is not a diagnosis.

    Attributes:
        mi: whether `mi_probability` reaches `threshold`.
        site: the likeliest site, or None when `mi` is false.
        site_probabilities: of each site, given MI.
        beats: how many beats went into the verdict.
        model: the method that gave it.
        leads: those that the verdict rests on.
        walls: the probability of an infarct in each wall, whatever the others have.
        st_elevation: the leads that meet the guideline's rule, which no model has a part in.
        mimics: what else the model finds that can pass for an infarct, or hide one.
        start: of a window, in seconds from the recording's first sample.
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
    leads: list[str] = field(default_factory=list)
    walls: dict[str, float] = field(default_factory=dict)
    st_elevation: list[str] = field(default_factory=list)
    mimics: list[str] = field(default_factory=list)
    start: float | None = None


@dataclass(frozen=True, eq=False)
class Analysis:
    """A prediction with what led to it, for reports and evaluation. Not a public interface."""

    prediction: Prediction
    bundle: Bundle
    prepared: Prepared
    row_mi_probability: np.ndarray
    row_site_probabilities: np.ndarray
    j_levels: dict[str, float]


def _fewer_leads(bundle: Bundle, leads: Sequence[str]) -> str:
    auroc = bundle.lead_sets.auroc
    own, full = auroc[set_number(leads)], auroc[ALL_TWELVE]
    missing = [lead for lead in STANDARD_LEADS if lead not in leads]
    which = (
        f"lacks {', '.join(missing)}"
        if len(missing) < len(leads)
        else f"rests on {', '.join(leads)}"
    )
    text = (
        f"{'Single lead' if len(leads) == 1 else 'Fewer leads'}: the verdict {which}. On the "
        f"model's validation records that gives an AUROC of {own:.3f}, against {full:.3f} with all "
        "twelve."
    )
    if walls := unseen_walls(leads):
        listed = " or ".join(filter(None, [", ".join(walls[:-1]), walls[-1]]))
        text += f" No lead here sees the {listed} wall."
    return text


def band_warnings(settings: Preprocessing, fs: float) -> list[str]:
    if settings.holds_band(fs):
        return []
    return [f"At {fs:g} Hz the record lacks frequencies that the model was trained on."]


def analyse(predictor: "Predictor", record: Record, frank: str | None = None) -> Analysis:
    """`frank` overrides the model's choice between measured and estimated Frank leads."""
    bundle = predictor._bundle_for(record)
    description = bundle.description
    settings = description.preprocessing
    if frank is not None:
        settings = replace(settings, frank="kors" if frank == "kors" else "measured")
    prepared = prepare(record, settings)
    inputs = bundle.inputs(prepared)
    row_mi, row_sites, row_findings = bundle.score(inputs)
    leads = prepared.used_leads

    warnings = [*prepared.warnings, *description.warnings]
    beats = len(prepared.peaks)
    if bundle.feature_set is not None and len(inputs) < beats:
        warnings.append(
            f"{beats - len(inputs)} of {beats} beats gave no features and were not used."
        )
        beats = len(inputs)
    warnings += band_warnings(settings, record.fs)
    if leads != settings.leads:
        warnings.append(_fewer_leads(bundle, leads))
    inspection = prepared.inspection
    if not inspection.rebuilt:
        warnings += check_beat_changes(inspection.sound, inspection.peaks)
    probability = float(row_mi.mean())
    threshold = bundle.thresholds(leads)[predictor._operating_point]
    sites = dict(zip(description.sites, row_sites.mean(axis=0).tolist(), strict=True))
    mi = probability >= threshold
    site = max(sites, key=sites.__getitem__) if mi and sites else None
    levels = j_levels(inspection.sound, inspection.peaks)
    if levels is None and not set(record.leads).isdisjoint(STANDARD_LEADS):
        warnings.append("No J point: the QRS has no clear end, so ST elevation was not looked for.")
    findings = dict(zip(description.findings, row_findings.mean(axis=0).tolist(), strict=True))
    prediction = Prediction(
        record=record.name,
        mi_probability=probability,
        mi=mi,
        site=site,
        site_probabilities=sites,
        beats=beats,
        warnings=warnings,
        threshold=threshold,
        model=description.method,
        leads=list(leads),
        walls={wall: findings[wall] for wall in WALL_LEADS if wall in findings},
        st_elevation=elevated_leads(levels or {}, record.age, record.sex),
        mimics=[name for name, p in findings.items() if name not in WALL_LEADS and p >= _LIKELY],
    )
    return Analysis(prediction, bundle, prepared, row_mi, row_sites, levels or {})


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
        """Open a model folder, a run, or a shipped model by its name.

        With no path, each record gets the shipped model that fits its leads.
        `operating_point` is "balanced" or "high-sensitivity".
        """
        if path is None:
            return cls([Bundle(PRETRAINED / name) for name in DEFAULTS], operating_point)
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
        # A model that gets all its leads comes before one that makes do with some.
        for bundle in self._bundles:
            if can_provide(record.leads, bundle.description.preprocessing.leads):
                return bundle
        if isinstance(record.leads, tuple) and set(record.leads) < set(FRANK_LEADS):
            raise RecordError(
                f"{record.name}: no shipped model fits the leads {', '.join(record.leads)}. They "
                "need a standard lead, or X, Y and Z. Name the leads with --leads, or train a "
                "model for these and pass --model."
            )
        return self._bundles[0]

    def predict(self, record: Record) -> Prediction:
        """Raises RecordError when the record lacks leads or its signal is unfit."""
        return analyse(self, record).prediction

    def predict_many(
        self,
        recordings: Iterable[str | os.PathLike[str] | Record],
        *,
        csv: str | os.PathLike[str] | None = None,
        window: float | None = None,
        progress: bool = True,
        **options: Any,
    ) -> list[Prediction | RecordError]:
        """As `mi-dl predict`: an outcome for each recording or window, in order.

        A refusal is returned, not raised, and has the `record` and `start` that it is about.

        Args:
            recordings: files, folders and Records.
            csv: where to write the table. With it, an interrupted call goes on where it stopped.
            window: give a verdict for every so many seconds.
            progress: show a bar on standard error, if that is a terminal.
            options: those of `read_record`, and an `age` and `sex` in place of the file's.
        """
        from mi_dl.inference.batch import Batch
        from mi_dl.inference.outcomes import Reading

        batch = Batch(
            self, recordings, Reading(options, window), None if csv is None else Path(csv)
        )
        return list(batch.outcomes(progress))
