"""ONNX graphs of the fitted classical classifiers, written as a few matrix products.

Each maps float32 "inputs" (batch, features) to finite float32 "logits" (batch, classes).
"""

from itertools import combinations
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper
from sklearn.svm import SVC

OPSET = 18
IR_VERSION = 10
ABSENT_LOGIT = -1e4
# Scaled inputs are held within this, so that no square overflows.
_LARGEST_INPUT = 1e12
# The fast search is in float32 and can swap near neighbours, so this many more are checked exactly.
_SPARE_NEIGHBOURS = 16


class ClassifierGraph:
    """A graph under construction, whose tensor `scaled` is (inputs - offset) / scale."""

    def __init__(self, offset: np.ndarray, scale: np.ndarray) -> None:
        self._nodes: list[onnx.NodeProto] = []
        self._constants: list[onnx.TensorProto] = []
        self._n_features = len(offset)
        scaled = self.op("Div", self.op("Sub", "inputs", offset), scale)
        self.scaled = self.op(
            "Clip", scaled, np.float32(-_LARGEST_INPUT), np.float32(_LARGEST_INPUT)
        )

    def op(self, kind: str, *inputs: str | np.ndarray | np.generic, **attributes: Any) -> str:
        """Add a node and name its last output. Arrays among the inputs become constants."""
        names = []
        for item in inputs:
            if isinstance(item, str):
                names.append(item)
            else:
                names.append(f"constant{len(self._constants)}")
                self._constants.append(numpy_helper.from_array(np.asarray(item), names[-1]))
        output = f"{kind.lower()}{len(self._nodes)}"
        outputs = [f"{output}_values", output] if kind == "TopK" else [output]
        self._nodes.append(helper.make_node(kind, names, outputs, **attributes))
        return output

    def double(self, tensor: str | np.ndarray) -> str:
        """Cast to float64."""
        return self.op("Cast", tensor, to=TensorProto.DOUBLE)

    def finish(self, scores: str, classes: np.ndarray, n_classes: int) -> onnx.ModelProto:
        """Spread float64 `scores` (batch, classes seen in training) over all the classes."""
        placement = np.eye(n_classes)[classes]
        absent = ABSENT_LOGIT * (1 - placement.sum(axis=0))
        logits = self.op("Add", self.op("MatMul", scores, placement), absent)
        graph = helper.make_graph(
            [*self._nodes, helper.make_node("Cast", [logits], ["logits"], to=TensorProto.FLOAT)],
            "classifier",
            [
                helper.make_tensor_value_info(
                    "inputs", TensorProto.FLOAT, ["batch", self._n_features]
                )
            ],
            [helper.make_tensor_value_info("logits", TensorProto.FLOAT, ["batch", n_classes])],
            self._constants,
        )
        opsets = [helper.make_opsetid("", OPSET)]
        return helper.make_model(graph, opset_imports=opsets, ir_version=IR_VERSION)


def knn_scores(graph: ClassifierGraph, stored: np.ndarray, votes: np.ndarray, k: int) -> str:
    """The log of each class's votes among the `k` nearest of `stored` (rows, features).

    `votes` (rows,) counts classes from 0 without gaps. One more vote is shared among the classes,
    so that none has probability 0.
    """
    n_classes = int(votes.max()) + 1
    rows = graph.op("Identity", stored)
    half_norms = (stored.astype(np.float64) ** 2).sum(axis=1).astype(np.float32) / 2
    closeness = graph.op("Gemm", graph.scaled, rows, -half_norms, transB=1)
    shortlist = graph.op("TopK", closeness, np.array([min(k + _SPARE_NEIGHBOURS, len(stored))]))

    query = graph.op("Unsqueeze", graph.double(graph.scaled), np.array([1]))
    gaps = graph.op("Sub", graph.double(graph.op("Gather", rows, shortlist)), query)
    distances = graph.op("ReduceSumSquare", gaps, np.array([2]), keepdims=0)
    places = graph.op("TopK", distances, np.array([min(k, len(stored))]), largest=0)
    nearest = graph.op("GatherElements", shortlist, places, axis=1)

    ballots = graph.op(
        "Gather", np.eye(n_classes), graph.op("Gather", votes.astype(np.int32), nearest)
    )
    counts = graph.op("ReduceSum", ballots, np.array([1]), keepdims=0)
    return graph.op("Log", graph.op("Add", counts, np.float64(1 / n_classes)))


def svm_scores(graph: ClassifierGraph, svm: SVC) -> str:
    """Half the margin for and against, with two classes; with more, scikit-learn's one-against-
    the-rest decision function: one-against-one votes, with ties broken by the margins.
    """
    n_classes = len(svm.classes_)
    pairs = list(combinations(range(n_classes), 2))
    owners = np.repeat(np.arange(n_classes), svm.n_support_)
    weights = np.zeros((len(owners), len(pairs)))
    sides = np.zeros((len(pairs), n_classes))
    for pair, (first, second) in enumerate(pairs):
        weights[owners == first, pair] = svm.dual_coef_[second - 1, owners == first]
        weights[owners == second, pair] = svm.dual_coef_[first, owners == second]
        sides[pair, [first, second]] = 1, -1

    # Large weights of both signs cancel in the margin, which float32 would not survive.
    x, vectors = graph.double(graph.scaled), svm.support_vectors_
    if svm.kernel == "linear":
        margins = graph.op("MatMul", x, vectors.T @ weights)
    else:
        products = graph.op("MatMul", x, graph.double(vectors.T.astype(np.float32)))
        norms = graph.op("Add", graph.op("ReduceSumSquare", x, np.array([1])), (vectors**2).sum(1))
        distances = graph.op("Sub", norms, graph.op("Add", products, products))
        kernel = graph.op("Exp", graph.op("Mul", distances, np.float64(-svm.gamma)))
        margins = graph.op("MatMul", kernel, weights)
    margins = graph.op("Add", margins, svm.intercept_)
    if n_classes == 2:
        # Only here does a positive margin mean the second class.
        margins = graph.op("Clip", margins, np.float64(ABSENT_LOGIT), np.float64(-ABSENT_LOGIT))
        return graph.op("MatMul", margins, -sides / 2)

    first_wins = graph.double(graph.op("GreaterOrEqual", margins, np.float64(0)))
    votes = graph.op("Add", graph.op("MatMul", first_wins, sides), (sides < 0).sum(axis=0) * 1.0)
    total = graph.op("MatMul", margins, sides)
    squashed = graph.op("Div", total, graph.op("Add", graph.op("Abs", total), np.float64(1)))
    return graph.op("Add", votes, graph.op("Div", squashed, np.float64(3)))
