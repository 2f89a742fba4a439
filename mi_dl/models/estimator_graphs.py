"""A fitted classifier of scikit-learn inside one of our graphs, converted by skl2onnx."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np
import onnx
import onnxruntime
from onnx import compose
from skl2onnx import convert_sklearn
from skl2onnx.common import tree_ensemble
from skl2onnx.common.data_types import FloatTensorType

from mi_dl.graphs.files import ML_DOMAIN, ML_OPSET, OPSET
from mi_dl.graphs.values import DOUBLE, Value

# Added to each probability, since a forest can give 0, whose logarithm is no logit.
_SMOOTHING = 1e-3
_PREFIX, _MARGINS = "estimator/", "decision_function"


@contextmanager
def _tolerant_converter() -> Iterator[None]:
    """skl2onnx 1.20 marks a boosted tree's leaves with False, where protobuf 7 demands 0."""
    add_node = tree_ensemble.add_node

    def with_whole_numbers(*given: Any, **named: Any) -> None:
        add_node(
            *given, **{k: int(v) if v is False and "missing" in k else v for k, v in named.items()}
        )

    with warnings.catch_warnings(), patch.object(tree_ensemble, "add_node", with_whole_numbers):
        warnings.simplefilter("ignore")  # the converter reads deprecated attributes
        yield


def _converted(estimator: Any, method: str) -> onnx.GraphProto:
    """From "inputs" to a label and the scores."""
    given = [("inputs", FloatTensorType([None, estimator.n_features_in_]))]
    common = {"target_opset": {"": OPSET, ML_DOMAIN: ML_OPSET}, "initial_types": given}
    raw = {"raw_scores": True} if method == _MARGINS else {}
    with _tolerant_converter():
        try:
            model = convert_sklearn(estimator, options={"zipmap": False, **raw}, **common)
        except NameError:  # a class whose scores never come as a dictionary
            model = convert_sklearn(estimator, options=raw, **common)
    return compose.add_prefix(model, _PREFIX).graph


def scoring_methods(estimator: Any) -> list[str]:
    """In the order of preference."""
    return [method for method in ("predict_proba", _MARGINS) if hasattr(estimator, method)]


def estimator_scores(scaled: Value, estimator: Any, method: str) -> Value:
    """(batch, classes seen in training) logits: the log of the probabilities, or the margins."""
    graph = _converted(estimator, method)
    scaled.named(graph.input[0].name)
    scaled.recorder.include(graph)
    label, scores = (scaled.recorder.input(one.name).astype(DOUBLE) for one in graph.output[:2])
    if method != _MARGINS:
        return (scores + _SMOOTHING).op("Log")
    if len(estimator.classes_) > 2:
        return scores
    # The converter gives the margin for each class, and not always in the order of the classes.
    sign = 2 * label.equals(float(estimator.classes_[1])).astype(DOUBLE) - 1
    return (abs(scores[:, :1]) * sign.reshape(-1, 1)) @ np.array([[-0.5, 0.5]])


def expected_scores(scaled: np.ndarray, estimator: Any, method: str) -> np.ndarray:
    """The same from scikit-learn itself."""
    scores = getattr(estimator, method)(scaled)
    if method != _MARGINS:
        return np.log(scores + _SMOOTHING)
    return scores if scores.ndim == 2 else scores[:, None] * [-0.5, 0.5]


def run_graph(model: onnx.ModelProto, values: np.ndarray) -> np.ndarray:
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    content = model.SerializeToString()
    session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    return session.run(None, {"inputs": values})[0]
