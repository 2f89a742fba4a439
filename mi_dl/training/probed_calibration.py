"""Read the calibration of a model of formats 1 to 3, which only its graph holds."""

import numpy as np
import onnx

from mi_dl.evaluation.adaptation import log_odds_of
from mi_dl.graphs.files import make_model
from mi_dl.graphs.values import Recorder
from mi_dl.inference.bundle import GRAPH, Bundle, before_calibrating, open_session
from mi_dl.targets.calibration import Calibration
from mi_dl.targets.infarction import FINDINGS, MI, SITE
from mi_dl.targets.stages import JOINT, stage_name

# Small, so that no scale takes a probability out of float32's reach.
_STEP = 0.25


def _after_logits(model: Bundle, logits: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """What the graph makes of these outputs of its networks."""
    graph = onnx.load_from_string(model.read(GRAPH)).graph
    recorder = Recorder("probe")
    recorder.include(graph, given=logits.keys())
    own = {name: name for name in (output.name for output in graph.output)}
    if model.description.findings:
        unmoved = before_calibrating(FINDINGS, 1)
        own[FINDINGS] = unmoved if any(unmoved in n.output for n in graph.node) else FINDINGS
    given = {name: values.astype(np.float32) for name, values in logits.items()}
    # A model for any leads looks at which are there.
    leads = len(model.description.preprocessing.leads)
    given[model.description.input] = np.ones((2, leads, 1), np.float32)
    inputs = [recorder.input(name).info() for name in given]
    probe = make_model(recorder.finish(inputs, [recorder.input(n).info() for n in own.values()]))
    session = open_session(probe.SerializeToString(), model.folder / GRAPH)
    results = session.run(None, given)
    return {name: values.astype(np.float64) for name, values in zip(own, results, strict=True)}


def probed_calibrations(model: Bundle, joint: bool) -> dict[str, Calibration]:
    """For all its leads. Each scale and bias follows from two values of its logit."""
    about = model.description
    sites = np.zeros((2, len(about.sites)))
    sites[1, :1] = _STEP
    infarcts = sites if joint else np.zeros((2, 1))
    log_odds = np.array([[0], [_STEP]])
    control = np.log(np.exp(infarcts).sum(axis=1, keepdims=True)) - log_odds
    first = np.hstack([control, infarcts, np.tile(log_odds, len(about.findings))])
    logits = {f"{JOINT if joint else stage_name(MI.name)}/logits": first}
    if about.sites and not joint:
        logits[f"{stage_name(SITE)}/logits"] = sites
    found = _after_logits(model, logits)

    pairs = {}
    for name, output in ((MI.name, MI.output_name), (FINDINGS, FINDINGS)):
        if output in found:
            low, high = log_odds_of(found[output].reshape(2, -1))
            pairs[name] = np.column_stack([(high - low) / _STEP, low])
    if about.sites:
        bias, moved = np.log(np.maximum(found["site_probabilities"], 1e-20))
        change, surest = moved - bias, 1 + bias[1:].argmax()
        scale = (change[0] - change[surest]) / _STEP
        pairs[SITE] = np.column_stack([np.full(len(bias), scale), bias])
    return {name: about.calibrations[name].with_pairs(own) for name, own in pairs.items()}
