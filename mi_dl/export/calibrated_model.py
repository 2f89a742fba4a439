"""A copy of an exported model, with a correction after its probability of MI."""

from collections.abc import Mapping
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import onnx

from mi_dl.evaluation.adaptation import EDGE, corrected, followed_by
from mi_dl.evaluation.lead_set_table import LeadSetTable
from mi_dl.evaluation.recalibration import Correction
from mi_dl.export.folder_writer import array_bytes, write_checked
from mi_dl.export.record_model import record_input_of
from mi_dl.graphs.files import make_model
from mi_dl.graphs.values import Recorder, minimum, where
from mi_dl.inference import bundle
from mi_dl.inference.bundle import FINDINGS, Bundle, Description, before_calibrating
from mi_dl.records.lead_sets import WALL_LEADS

_MI = "mi_probability"


def _graph(model: Bundle, description: Description, correction: Correction) -> bytes:
    graph = onnx.load_from_string(model.read(bundle.GRAPH)).graph
    made = {name for node in graph.node for name in node.output}
    time = next(n for n in count(1) if before_calibrating(_MI, n) not in made)
    earlier = {name: before_calibrating(name, time) for name in (_MI, FINDINGS)}
    for node in graph.node:
        for names in (node.input, node.output):
            names[:] = [earlier.get(name, name) for name in names]

    recorder = Recorder(before_calibrating("step", time))
    recorder.include(graph)
    before = recorder.input(earlier[_MI]).clip(EDGE, 1 - EDGE)
    scale, bias = correction.scale_and_bias.tolist()
    after = ((before / (1 - before)).op("Log") * scale + bias).op("Sigmoid").op("Clip", 0.0, 1.0)
    after.named(_MI)
    unlisted = []
    if description.findings:
        findings = recorder.input(earlier[FINDINGS])
        # A wall is as likely as before, given MI.
        walls = minimum(findings / before[:, None], 1.0) * after[:, None]
        is_wall = recorder.value([name in WALL_LEADS for name in description.findings])
        unlisted.append(where(is_wall, walls, findings).named(FINDINGS))
    about = {"format_version": bundle.FORMAT_VERSION, **description.to_json()}
    return make_model(
        recorder.finish(graph.input, graph.output, unlisted), about
    ).SerializeToString()


def _lead_sets(before: LeadSetTable, correction: Correction) -> bytes:
    pairs = before.scales_and_biases
    pairs[:, 0] = followed_by(pairs[:, 0], correction.scale_and_bias)
    table = before.with_scales_and_biases(before.findings, pairs)
    table.thresholds[:] = correction.thresholds(before.thresholds)
    return table.to_csv().encode()


def write_calibrated(
    model: Bundle,
    description: Description,
    correction: Correction,
    seen: np.ndarray,
    report: Mapping[str, Any],
    out: Path,
) -> None:
    """`description` is the copy's, and `seen` holds the hashes of the records that were fitted."""
    files = {
        bundle.GRAPH: _graph(model, description, correction),
        bundle.REFERENCE_BEAT: model.read(bundle.REFERENCE_BEAT),
        bundle.SEEN: array_bytes(np.union1d(model.seen, seen)),
    }
    if description.preprocessing.any_leads:
        files[bundle.LEAD_SETS] = _lead_sets(model.lead_sets, correction)

    def difference(copy: Bundle, inputs: np.ndarray) -> float:
        expected = corrected(model.score(inputs).mi, correction.scale_and_bias)
        return float(np.abs(copy.score(inputs).mi - expected).max())

    record = record_input_of(model)
    write_checked(description, files, difference, out, record, {"calibration": report})
