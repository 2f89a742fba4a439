"""A copy of an exported model, with a correction after the probabilities of its targets."""

from collections.abc import Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import onnx

from mi_dl.evaluation.adaptation import EDGE, followed_by, log_odds_of
from mi_dl.evaluation.recalibration import LEAST_SHARE, Correction, class_scores
from mi_dl.export.folder_writer import array_bytes, write_checked
from mi_dl.export.record_model import record_input_of
from mi_dl.graphs.files import make_model
from mi_dl.graphs.values import Recorder, Value, where
from mi_dl.inference import bundle
from mi_dl.inference.bundle import Bundle, before_calibrating, tensor_of
from mi_dl.inference.description import Description
from mi_dl.targets.calibration import Calibration
from mi_dl.targets.infarction import FINDINGS, MI, WALLS
from mi_dl.targets.kinds import BINARY
from mi_dl.targets.lead_set_table import LeadSetTable, by_lead_set
from mi_dl.targets.target import Target

# By target, one for each of its columns.
Corrections = Mapping[str, Sequence[Correction]]


def _pairs(corrections: Sequence[Correction]) -> np.ndarray:
    return np.array([one.scale_and_bias for one in corrections])


def corrected_calibration(before: Calibration, corrections: Sequence[Correction]) -> Calibration:
    """Also one with an axis for the sets of leads."""
    thresholds = before.thresholds.copy()
    for column in range(thresholds.shape[-2]):
        thresholds[..., column, :] = corrections[column].thresholds(thresholds[..., column, :])
    after = before._replace(thresholds=thresholds)
    return (
        after.with_pairs(followed_by(before.pairs, _pairs(corrections)))
        if before.scale.size
        else after
    )


def _corrected(target: Target, before: Value, corrections: Sequence[Correction]) -> Value:
    scale, bias = _pairs(corrections).T
    if target.kind is BINARY:
        scale, bias = scale.item(), bias.item()
    if not target.kind.has_thresholds:
        return (before.clip(LEAST_SHARE, 1).op("Log") * scale + bias).op("Softmax")
    before = before.clip(EDGE, 1 - EDGE)
    return ((before / (1 - before)).op("Log") * scale + bias).op("Sigmoid").op("Clip", 0.0, 1.0)


def _walls_following_mi(
    findings: Value, names: Sequence[str], mi: Value, corrections: Sequence[Correction]
) -> Value:
    """A wall is as likely as before, given MI.

    One that is likelier than MI itself gets MI's correction, so that every step can be undone.
    """
    before, after = mi.clip(EDGE, 1 - EDGE)[:, None], _corrected(MI, mi, corrections)[:, None]
    likelier = _corrected(MI, findings, corrections)
    walls = where(findings <= before, findings / before * after, likelier)
    return where(findings.recorder.value([name in WALLS for name in names]), walls, findings)


def _graph(model: Bundle, description: Description, corrections: Corrections) -> bytes:
    graph = onnx.load_from_string(model.read(bundle.GRAPH)).graph
    made = {name for node in graph.node for name in node.output}
    tensors = [tensor_of(output) for output in description.outputs]
    time = next(n for n in count(1) if before_calibrating(tensors[0], n) not in made)
    earlier = {name: before_calibrating(name, time) for name in tensors}
    for node in graph.node:
        for names in (node.input, node.output):
            names[:] = [earlier.get(name, name) for name in names]

    recorder = Recorder(before_calibrating("step", time))
    recorder.include(graph)
    before = {one.name: recorder.input(earlier[tensor_of(one)]) for one in description.outputs}
    after = dict(before)
    for name, own in corrections.items():
        after[name] = _corrected(description.outputs_by_name[name], before[name], own)
    if description.findings and MI.name in corrections:
        mi = before[MI.name], corrections[MI.name]
        after[FINDINGS] = _walls_following_mi(before[FINDINGS], description.findings, *mi)
    results = [after[output.name].named(tensor_of(output)) for output in description.outputs]
    about = {"format_version": bundle.FORMAT_VERSION, **description.to_json()}
    return make_model(
        recorder.finish(graph.input, graph.output, results), about
    ).SerializeToString()


def _lead_sets(model: Bundle, corrections: Corrections) -> bytes:
    parts = {
        one: model.lead_sets.calibration(one) for one in by_lead_set(model.description.outputs)
    }
    for target in parts:
        if target.name in corrections:
            parts[target] = corrected_calibration(parts[target], corrections[target.name])
    return LeadSetTable.of(model.lead_sets.auroc, parts.items()).to_csv().encode()


def write_calibrated(
    model: Bundle,
    description: Description,
    corrections: Corrections,
    seen: np.ndarray,
    report: Mapping[str, Any],
    out: Path,
) -> None:
    """`description` is the copy's, and `seen` holds the hashes of the records that were fitted."""
    files = {
        bundle.GRAPH: _graph(model, description, corrections),
        bundle.REFERENCE_BEAT: model.read(bundle.REFERENCE_BEAT),
        bundle.SEEN: array_bytes(np.union1d(model.seen, seen)),
    }
    if model.functions:
        files[bundle.OWN_FEATURES] = model.read(bundle.OWN_FEATURES)
    if description.preprocessing.any_leads:
        files[bundle.LEAD_SETS] = _lead_sets(model, corrections)

    def difference(copy: Bundle, inputs: np.ndarray) -> float:
        before, after, gaps = model.score(inputs), copy.score(inputs), []
        for name, own in corrections.items():
            kind, (scale, bias) = description.outputs_by_name[name].kind, _pairs(own).T
            scores = (log_odds_of if kind.has_thresholds else class_scores)(before[name])
            gaps.append(np.abs(after[name] - kind.activate(scale * scores + bias)).max())
        return float(max(gaps))

    record = record_input_of(model)
    write_checked(description, files, difference, out, record, {"calibration": report})
