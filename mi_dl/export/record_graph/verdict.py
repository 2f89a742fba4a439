"""The whole graph: from the inspected signal to beats, through model.onnx, to a verdict."""

from functools import partial
from typing import Any

import numpy as np
import onnx

from mi_dl.about import NOTICE
from mi_dl.dsp.arrays import at_least
from mi_dl.dsp.beats import BEAT_LENGTH, SAMPLES_BEFORE, median
from mi_dl.dsp.filters import spectrum_of
from mi_dl.export.record_graph.inspection import Checked, inspect_signal
from mi_dl.export.record_graph.tracing import Tracer
from mi_dl.features.waveform import Waveform
from mi_dl.graphs.control_flow import choose
from mi_dl.graphs.files import make_model
from mi_dl.graphs.values import INT, Recorder, Value, where
from mi_dl.inference.bundle import FINDINGS, GRAPH, Bundle, Description
from mi_dl.quality.layout import Layout, mixing
from mi_dl.records.lead_sets import CHEST_BITS, CHEST_SETS, LIMBS, WALL_LEADS, set_number

FORMAT_VERSION = 1
MIN_SECONDS = 5
_ROW_OUTPUTS = ("mi_probability", "site_probabilities")


def _rows(inspection: Checked, layout: Layout, description: Description) -> Value:
    """What `Bundle.inputs` gives, or one beat of zeros if the signal is not usable."""
    settings = description.preprocessing
    weights = layout.by_limbs(inspection.leads, partial(mixing, wanted=settings.leads))
    spectrum = spectrum_of((weights * inspection.leads) @ inspection.signal, layout.fs)
    signal, peaks = settings.filter(spectrum, inspection.peaks * inspection.usable)
    peaks = at_least(peaks, 1, SAMPLES_BEFORE)

    # A median is slow, and a network on the thinned waveform reads only every step-th sample.
    features = dict(description.features)
    thinned = Waveform(**features) if features.pop("name") == Waveform.name else Waveform()
    samples = np.arange(BEAT_LENGTH)[thinned.samples]
    beats = signal.T.take(peaks[:, None] + (samples - SAMPLES_BEFORE)).transpose(0, 2, 1)
    if settings.beats == "median":
        beats = median(beats.transpose(1, 2, 0))[None]
    if thinned.step > 1:
        beats = beats.take(np.abs(np.arange(BEAT_LENGTH)[:, None] - samples).argmin(axis=1), axis=2)
    return beats * inspection.usable


def _threshold(bundle: Bundle, leads: Any, layout: Layout) -> Value | float:
    if not layout.any_leads:
        return bundle.description.thresholds["balanced"]
    limbs = layout.by_limbs(leads, lambda _, names: set_number(names) // CHEST_SETS * CHEST_SETS)
    number = limbs + (leads[LIMBS:] * CHEST_BITS).sum()
    return leads.recorder.value(bundle.lead_sets.thresholds[:, 0]).take(number)


def _add_model(recorder: Recorder, bundle: Bundle) -> None:
    """The graph of model.onnx, whose outputs make way for the record's own."""
    graph = onnx.load_from_string(bundle.read(GRAPH)).graph
    for node in graph.node:
        node.output[:] = [f"rows/{name}" if name in _ROW_OUTPUTS else name for name in node.output]
    recorder.include(graph)


def build_record_graph(bundle: Bundle, layout: Layout, warnings: list[str]) -> onnx.ModelProto:
    """For a model of beats. The `warnings` go into the metadata."""
    description, recorder = bundle.description, Tracer("record")
    given, least = recorder.input("signal"), int(MIN_SECONDS * layout.fs)
    # What is too short becomes a flat line, which every step can take and none passes.
    (signal,) = choose(given.size() < least, lambda: [given[:, :0].pad(0, least)], [given])
    inspection = inspect_signal(signal, layout)
    _rows(inspection, layout, description).named(description.input)
    _add_model(recorder, bundle)

    walls = [wall for wall in WALL_LEADS if wall in description.findings]
    probability = recorder.input("rows/mi_probability").mean(0)
    sites = findings = recorder.value(np.zeros(0))
    if description.sites:
        sites = recorder.input("rows/site_probabilities").mean(0)
    if walls:
        columns = [description.findings.index(wall) for wall in walls]
        findings = recorder.input(FINDINGS).mean(0).take(columns)
    usable = inspection.usable & (probability >= 0)  # which NaN is not
    mi = usable & (probability >= _threshold(bundle, inspection.leads, layout))
    peaks = inspection.peaks.rint()[: usable.astype(INT) * given.size()]
    outputs = [
        where(usable, probability, 0.0).named("mi_probability").info([]),
        where(usable, sites, 0.0).named("site_probabilities").info([len(description.sites)]),
        where(usable, findings, 0.0).named("walls").info([len(walls)]),
        mi.named("mi").info([]),
        usable.named("usable").info([]),
        peaks.named("r_peaks").info(["beats"]),
    ]
    about = {
        "format_version": FORMAT_VERSION,
        "notice": NOTICE,
        "method": description.method,
        "fs": layout.fs,
        "leads": layout.rows,
        "sites": description.sites,
        "walls": walls,
        "warnings": warnings,
    }
    model = make_model(recorder.finish([given.info([len(layout.rows), "time"])], outputs), about)
    onnx.checker.check_model(model)
    return model
