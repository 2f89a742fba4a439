"""Add record.onnx to a model folder, if it agrees with `predict`."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import onnxruntime

from mi_dl.datasets.synthetic import simulate_record
from mi_dl.errors import RecordError, StorageError, UsageError
from mi_dl.export.record_graph.verdict import build_record_graph
from mi_dl.export.trial_rows import trial_seconds
from mi_dl.features.covariates import COVARIATES, covariates_of
from mi_dl.features.preprocessing import Preprocessing
from mi_dl.inference.analysis import analyse_with, band_warnings
from mi_dl.inference.bundle import (
    RECORD_DESCRIPTION,
    RECORD_GRAPH,
    Bundle,
    open_session,
)
from mi_dl.inference.description import Description
from mi_dl.inference.prediction import Prediction
from mi_dl.quality.layout import Layout
from mi_dl.records import limits
from mi_dl.records.leads import FRANK_LEADS, STANDARD_LEADS, select_leads
from mi_dl.records.record import Record
from mi_dl.storage import write_bytes, write_text

TOLERANCE = 0.05
_SEED, _FURTHER_SEEDS = 2, (3, 4)
_PEAK_SECONDS, _EDGE_SECONDS = 0.004, 0.15


@dataclass(frozen=True)
class RecordInput:
    """What record.onnx takes: the twelve leads or else the measured Frank leads, at `fs` Hz."""

    fs: float
    frank: bool = False

    def __post_init__(self) -> None:
        if not limits.MIN_FS <= self.fs <= limits.MAX_FS:
            raise UsageError(
                f"--fs must be {limits.MIN_FS:g} to {limits.MAX_FS:g} Hz, not {self.fs:g}."
            )

    @property
    def rows(self) -> tuple[str, ...]:
        return FRANK_LEADS if self.frank else STANDARD_LEADS

    def check_fits(self, description: Description) -> None:
        if description.input == "features":
            raise UsageError(
                f"{description.method} computes its features in Python, so it has no "
                f"{RECORD_GRAPH}. Leave out --fs, or export a model of beats, such as mmdcnn."
            )
        if self.frank and not set(leads := description.preprocessing.leads) <= set(FRANK_LEADS):
            raise UsageError(
                f"{description.method} reads {', '.join(leads)}, which X, Y and Z do not give. "
                "Leave out --frank."
            )

    def warnings(self, description: Description) -> list[str]:
        """Those that hold for every ECG."""
        return [*description.warnings, *band_warnings(description.preprocessing, self.fs)]


def record_input_of(model: Bundle) -> RecordInput | None:
    """What the model's record.onnx takes, if it has one."""
    if not (model.folder / RECORD_GRAPH).exists():
        return None
    try:
        about = json.loads(model.files()[RECORD_DESCRIPTION])
        return RecordInput(float(about["fs"]), tuple(about["leads"]) == FRANK_LEADS)
    except (KeyError, TypeError, ValueError) as error:
        raise StorageError(
            f"{model.folder / RECORD_DESCRIPTION}: missing or damaged. Export the model again, "
            "with --fs."
        ) from error


def _trials(given: RecordInput, settings: Preprocessing, seed: int) -> dict[str, Record]:
    def simulated(site: str | None, seconds: float) -> Record:
        return select_leads(simulate_record(site, seconds, given.fs, seed), given.rows)

    usual = max(10, trial_seconds(settings))
    record = simulated("IMI", usual)
    noise = np.random.default_rng(seed).normal(0, 0.3, record.signal.shape)
    few = [] if given.frank else [["I", "II", "V2"], ["II"], ["II", "III", *STANDARD_LEADS[6:]]]
    return {
        "a healthy ECG": replace(simulated(None, usual), age=34, sex="female"),
        "five seconds of an infarct": simulated("AMI", 5),
        "a longer ECG of an infarct": replace(simulated("ILMI", 3 * usual), age=79, sex="male"),
        **{f"an ECG of {', '.join(leads)}": select_leads(record, leads) for leads in few},
        "noise": replace(record, signal=noise),
        "a flat line": replace(record, signal=0 * noise),
        "an ECG in microvolts": replace(record, signal=1000 * record.signal),
    }


def _probabilities(prediction: Prediction, description: Description) -> dict[str, list[float]]:
    """As the graph's outputs should be."""
    named = {one.output_name: prediction.probabilities[one.name] for one in description.targets}
    named |= {"walls": prediction.walls} if prediction.walls else {}
    return {name: list(p.values()) if isinstance(p, dict) else [p] for name, p in named.items()}


def _disagreement(
    session: onnxruntime.InferenceSession, model: Bundle, record: Record, rows: tuple[str, ...]
) -> str | None:
    signal = np.zeros((len(rows), record.signal.shape[1]), np.float32)
    signal[[rows.index(lead) for lead in record.leads]] = record.signal
    feeds = {"signal": signal}
    if names := model.description.covariates:
        feeds[COVARIATES] = covariates_of(record.age, record.sex, names)
    try:
        results = session.run(None, feeds)
    except Exception as error:  # onnxruntime's errors share no base class
        return f"it fails ({error})"
    found = dict(zip((output.name for output in session.get_outputs()), results, strict=True))
    usable, peaks = found["usable"], found["r_peaks"]
    try:
        analysis = analyse_with(model, "balanced", record)
    except RecordError:
        return "it scores a recording that predict refuses" if usable else None
    if not usable:
        return "it refuses a recording that predict scores"
    theirs, marks = analysis.prediction, analysis.prepared.inspection.source_peaks
    # A complex that the recording's end cuts off has no certain mark, and is not used.
    edge = _EDGE_SECONDS * record.fs
    peaks, marks = (p[(p > edge) & (p < signal.shape[1] - edge)] for p in (peaks, marks))
    if len(peaks) != len(marks) or np.abs(peaks - marks).max() > 1 + _PEAK_SECONDS * record.fs:
        return "it finds other R peaks than predict"
    expected = _probabilities(theirs, model.description)
    difference = np.max([np.abs(found[name] - own).max() for name, own in expected.items()])
    if not difference <= TOLERANCE:
        return f"it differs from predict by {difference:.2g}"
    margin = abs((theirs.mi_probability or 0) - (theirs.threshold or 0))
    if found.get("mi") != theirs.mi and margin > difference + 1e-6:
        return "it gives another prediction than predict"
    return None


def add_record_graph(model: Bundle, given: RecordInput, out: Path) -> None:
    """`model` lies in the folder that becomes `out`, unless this raises."""
    settings = model.description.preprocessing
    layout = Layout(given.rows, given.fs, settings.leads, settings.any_leads)
    graph = build_record_graph(model, layout, given.warnings(model.description))
    (about,), content = graph.metadata_props, graph.SerializeToString()
    session = open_session(content, out / RECORD_GRAPH)
    for name, record in _trials(given, settings, _SEED).items():
        if not (fault := _disagreement(session, model, record, given.rows)):
            continue
        # MVMD can blow a rounding error in one beat up. A fault of the graph shows again.
        others = (_trials(given, settings, seed)[name] for seed in _FURTHER_SEEDS)
        if any(_disagreement(session, model, other, given.rows) for other in others):
            raise StorageError(
                f"{out}: not written, because {RECORD_GRAPH} is wrong on a simulated trial, "
                f"{name}: {fault}. Export without --fs, and please report this with the model."
            )
    write_bytes(model.folder / RECORD_GRAPH, content)
    # For runtimes that do not show a graph's metadata, such as onnxruntime-web.
    write_text(model.folder / RECORD_DESCRIPTION, about.value + "\n")
