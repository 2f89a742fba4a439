"""The whole graph: from the inspected signal to beats, through model.onnx, to a prediction."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import onnx

from mi_dl.about import NOTICE
from mi_dl.dsp.arrays import at_least
from mi_dl.dsp.beats import BEAT_FS, BEAT_LENGTH, SAMPLES_BEFORE, median
from mi_dl.dsp.filters import spectrum_of
from mi_dl.export.record_graph.inspection import Checked, inspect_signal
from mi_dl.export.record_graph.tracing import Tracer
from mi_dl.features.covariates import COVARIATES
from mi_dl.features.preprocessing import Preprocessing
from mi_dl.features.strips import whole_strips
from mi_dl.features.waveform import Waveform
from mi_dl.graphs.control_flow import choose
from mi_dl.graphs.files import make_model
from mi_dl.graphs.values import INT, Recorder, Value, arange, concatenate, where
from mi_dl.inference.bundle import GRAPH, Bundle, tensor_of
from mi_dl.inference.description import Description
from mi_dl.quality.layout import Layout, mixing
from mi_dl.records.lead_sets import CHEST_BITS, CHEST_SETS, LIMBS, set_number
from mi_dl.targets.infarction import FINDINGS, MI, SITE, WALLS
from mi_dl.targets.target import to_definitions

FORMAT_VERSION = 1
MIN_SECONDS = 5


def _strips(signal: Any, peaks: Any, settings: Preprocessing) -> tuple[Value, Value]:
    """As `features.strips`: the whole strips that hold a beat, and whether there is any."""
    seconds, length = settings.strip_seconds, settings.strip_length
    numbers = arange(whole_strips(signal.size(), seconds))
    of_peak = peaks // round(seconds * BEAT_FS)
    # With one strip and one peak that match nothing, since runtimes fail on empty tensors.
    holds_beat: Any = numbers.pad(0, 1, -1)[:, None].equals(of_peak.pad(0, 1, -2)).any(1)
    kept: Any = at_least(holds_beat.nonzero(), 1)
    starts = (kept * (seconds * settings.strip_fs)).rint()
    resampled: Any = spectrum_of(signal, BEAT_FS).filtered(settings.strip_fs, [(None, None)])[0]
    strips = resampled.T.take_clipped(starts[:, None] + np.arange(length))
    return strips.transpose(0, 2, 1), holds_beat.any()


def _rows(inspection: Checked, layout: Layout, description: Description) -> tuple[Value, Value]:
    """What `Bundle.inputs` gives, or a row of zeros; and whether the signal is usable."""
    settings = description.preprocessing
    weights = layout.by_limbs(inspection.leads, partial(mixing, wanted=settings.leads))
    spectrum = spectrum_of((weights * inspection.leads) @ inspection.signal, layout.fs)
    signal, peaks = settings.filter(spectrum, inspection.peaks * inspection.usable)
    if settings.beats == "strip":
        strips, has_strip = _strips(signal, peaks, settings)
        return strips * inspection.usable, inspection.usable & has_strip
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
    return beats * inspection.usable, inspection.usable


def _threshold(bundle: Bundle, leads: Any, layout: Layout) -> Value | float:
    if not layout.any_leads:
        return float(bundle.description.calibrations[MI.name].thresholds[0, 0])
    limbs = layout.by_limbs(leads, lambda _, names: set_number(names) // CHEST_SETS * CHEST_SETS)
    number = limbs + (leads[LIMBS:] * CHEST_BITS).sum()
    return leads.recorder.value(bundle.lead_sets.calibration(MI).thresholds[:, 0, 0]).take(number)


def _add_model(recorder: Recorder, bundle: Bundle) -> dict[str, Value]:
    """Take in model.onnx, and return each output's mean over the rows."""
    graph, outputs = onnx.load_from_string(bundle.read(GRAPH)).graph, bundle.description.outputs
    # Its outputs and covariates make way for the record's own.
    renamed = {name: f"rows/{name}" for name in (*map(tensor_of, outputs), COVARIATES)}
    for node in graph.node:
        for names in (node.input, node.output):
            names[:] = [renamed.get(name, name) for name in names]
    recorder.include(graph)
    return {one.name: recorder.input(renamed[tensor_of(one)]).mean(0) for one in outputs}


def _walls(description: Description) -> list[str]:
    return [wall for wall in WALLS if wall in description.findings]


def _mi_outputs(
    description: Description, means: Mapping[str, Value], usable: Value, threshold: Value | float
) -> list[onnx.ValueInfoProto]:
    none, walls = usable.recorder.value(np.zeros(0)), _walls(description)
    columns = [description.findings.index(wall) for wall in walls]
    by_wall = means[FINDINGS].take(columns) if walls else none
    sites = where(usable, means.get(SITE, none), 0.0)
    return [
        where(usable, means[MI.name], 0.0).named(MI.output_name).info([]),
        sites.named("site_probabilities").info([len(description.sites)]),
        where(usable, by_wall, 0.0).named("walls").info([len(walls)]),
        (usable & (means[MI.name] >= threshold)).named("mi").info([]),
    ]


def _about_targets(description: Description) -> dict[str, Any]:
    """With the thresholds of each operating point, for all the model's leads."""
    return {
        name: own | {"thresholds": description.calibrations[name].to_json()["thresholds"]}
        for name, own in to_definitions(description.targets).items()
    }


def build_record_graph(bundle: Bundle, layout: Layout, warnings: list[str]) -> onnx.ModelProto:
    """For a model of beats or strips. The `warnings` go into the metadata."""
    description, recorder = bundle.description, Tracer("record")
    given, least = recorder.input("signal"), int(MIN_SECONDS * layout.fs)
    # What is too short becomes a flat line, which every step can take and none passes.
    (signal,) = choose(given.size() < least, lambda: [given[:, :0].pad(0, least)], [given])
    inspection = inspect_signal(signal, layout)
    rows, usable = _rows(inspection, layout, description)
    rows.named(description.input)
    inputs = [given.info([len(layout.rows), "time"])]
    if names := description.covariates:
        covariates = recorder.input(COVARIATES)
        inputs.append(covariates.info([len(names)]))
        covariates.op("Expand", concatenate([rows.size(0)[None], [1]])).named(f"rows/{COVARIATES}")
    means = _add_model(recorder, bundle)

    usable &= (means[description.targets[0].name] >= 0).all()  # as NaN is not
    peaks = inspection.peaks.rint()[: usable.astype(INT) * given.size()]
    outputs = [usable.named("usable").info([]), peaks.named("r_peaks").info(["beats"])]
    if has_mi := MI in description.outputs:
        threshold = _threshold(bundle, inspection.leads, layout)
        outputs[:0] = _mi_outputs(description, means, usable, threshold)
    for target in description.own_targets:
        mean = where(usable, means[target.name], 0.0)
        outputs.append(mean.named(target.output_name).info(target.output_shape))
    about = {
        "format_version": FORMAT_VERSION,
        "notice": NOTICE,
        "method": description.method,
        "fs": layout.fs,
        "leads": layout.rows,
        "covariates": description.covariates,
        "sites": description.sites if has_mi else None,
        "walls": _walls(description) if has_mi else None,
        "targets": _about_targets(description),
        "warnings": warnings,
    }
    model = make_model(recorder.finish(inputs, outputs), about)
    onnx.checker.check_model(model)
    return model
