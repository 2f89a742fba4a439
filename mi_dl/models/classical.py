"""The papers' own classifiers. Each is its settings, and fits to an ONNX graph with its scaler.

The graph maps float32 "inputs" (batch, features) to float32 "logits" (batch, classes).
"""

from __future__ import annotations

import logging
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Literal, get_args

import numpy as np

from mi_dl.argument_checks import check_choice, check_count, check_positive
from mi_dl.errors import DataError, UsageError
from mi_dl.models.pruning import insert, prune

if TYPE_CHECKING:
    import onnx

Scaling = Literal["standard", "minmax", "none"]
Pruning = Literal["none", "arif-fayyaz", "incremental"]
Kernel = Literal["rbf", "linear"]

logger = logging.getLogger(__name__)


class ClassifierSettings(ABC):
    """As `NetworkSettings` is for a network."""

    name: ClassVar[str]
    takes_tensors: ClassVar[bool] = False
    takes_features: ClassVar[bool] = True
    takes_strips: ClassVar[bool] = False
    has_side_head: ClassVar[bool] = False

    @abstractmethod
    def fit(
        self, values: np.ndarray, labels: np.ndarray, n_classes: int, seed: int
    ) -> onnx.ModelProto:
        """Fit to `values` (samples, features) and `labels` (samples,) from 0 to `n_classes` - 1."""


@dataclass(frozen=True)
class Knn(ClassifierSettings):
    """A k-nearest-neighbours classifier takes a majority vote of the nearest training samples.

    A tie goes to the first class. The model contains the features of its training samples.

    Args:
        k: This many neighbours vote. One more vote is shared among the classes, so that no
            probability is 0.
        scaling: `standard` scales each feature to a variance of 1, `minmax` scales it to a range of
            1, and `none` leaves its scale alone. The scaler is fitted on the training set and
            stored with the model.
        pruning: This decides which training samples are stored. `none` stores all of them.
            `arif-fayyaz` stores only the prototypes that the pruning of Arif et al. 2012 selects.
            `incremental` offers the samples one by one to the insertion rule of the same paper.
        insertion_margin: This is the insertion rule's epsilon, as a distance between scaled
            samples. A larger margin stores more samples. Only `incremental` pruning uses it.
        max_rows: If there are more training samples than this, the classifier is fitted on a
            seeded, stratified subset of this size, with a warning.
    """

    name: ClassVar[str] = "knn"

    k: int = 5
    scaling: Scaling = "standard"
    pruning: Pruning = "none"
    insertion_margin: float = 0.5
    max_rows: int = 50_000

    def __post_init__(self) -> None:
        check_count("model.k", self.k, 1)
        check_choice("model.scaling", self.scaling, get_args(Scaling))
        check_choice("model.pruning", self.pruning, get_args(Pruning))
        if not 0 <= self.insertion_margin < math.inf:
            raise UsageError(
                "model.insertion_margin must be a finite number of 0 or more, "
                f"not {self.insertion_margin}."
            )
        check_count("model.max_rows", self.max_rows, 2)

    def fit(
        self, values: np.ndarray, labels: np.ndarray, n_classes: int, seed: int
    ) -> onnx.ModelProto:
        from mi_dl.models import classical_graphs as graphs

        values, labels = _training_rows(self, values, labels, n_classes, seed)
        offset, scale = fit_scaler(values, self.scaling)
        scaled, about = (values - offset) / scale, None
        if self.pruning != "none":
            if self.pruning == "arif-fayyaz":
                kept = prune(scaled, labels, self.k)
            else:
                kept = insert(scaled, labels, self.k, self.k, self.insertion_margin)
            logger.info("Pruning kept %d of %d training samples.", len(kept), len(labels))
            about = {"kept_share": len(kept) / len(labels)}
            scaled, labels = scaled[kept], labels[kept]
        classes, votes = np.unique(labels, return_inverse=True)
        scores = graphs.knn_scores(graphs.scaled_inputs(offset, scale), scaled, votes, self.k)
        return graphs.classifier_model(scores, len(offset), classes, n_classes, about)


@dataclass(frozen=True)
class Svm(ClassifierSettings):
    """A support vector machine separates two classes.

    For more classes, one machine is fitted to each pair. The machines vote, and their margins break
    ties.

    Args:
        kernel: `rbf` is the Gaussian kernel `exp(-distance ** 2 / (2 * sigma ** 2))`, and `linear`
            is the dot product.
        c: This is the penalty C on samples that violate the margin. The default is that of Sharma
            et al. 2015.
        sigma: This is the width of the `rbf` kernel, as a distance between scaled samples. The
            default is that paper's, and needs features with a range of 1.
        scaling: `standard` scales each feature to a variance of 1, `minmax` scales it to a range of
            1, and `none` leaves its scale alone. The scaler is fitted on the training set and
            stored with the model.
        max_rows: If there are more training samples than this, the classifier is fitted on a
            seeded, stratified subset of this size, with a warning. The time to fit grows faster
            than the square of this number.
    """

    name: ClassVar[str] = "svm"

    kernel: Kernel = "rbf"
    c: float = 30.0
    sigma: float = 0.5
    scaling: Scaling = "minmax"
    max_rows: int = 10_000

    def __post_init__(self) -> None:
        check_choice("model.kernel", self.kernel, get_args(Kernel))
        check_positive("model.c", self.c)
        check_positive("model.sigma", self.sigma)
        check_choice("model.scaling", self.scaling, get_args(Scaling))
        check_count("model.max_rows", self.max_rows, 2)

    def fit(
        self, values: np.ndarray, labels: np.ndarray, n_classes: int, seed: int
    ) -> onnx.ModelProto:
        from sklearn.svm import SVC

        from mi_dl.models import classical_graphs as graphs

        values, labels = _training_rows(self, values, labels, n_classes, seed)
        offset, scale = fit_scaler(values, self.scaling)
        inputs = graphs.scaled_inputs(offset, scale)
        classes = np.unique(labels)
        if len(classes) == 1:
            scores = graphs.equal_scores(inputs)
        else:
            svm = SVC(C=self.c, kernel=self.kernel, gamma=1 / (2 * self.sigma**2), cache_size=500)
            scores = graphs.svm_scores(inputs, svm.fit((values - offset) / scale, labels))
        return graphs.classifier_model(scores, len(offset), classes, n_classes)


def _training_rows(
    model: Knn | Svm, values: np.ndarray, labels: np.ndarray, n_classes: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Check the samples, shuffle them, and keep `max_rows` with every class in proportion."""
    values, labels = np.asarray(values, dtype=np.float32), np.asarray(labels, dtype=np.intp)
    if values.ndim != 2 or not values.size or labels.shape != values.shape[:1]:
        raise DataError(
            f"The {model.name} needs (rows, features) values and a label for each of 1 or more "
            f"rows, not shapes {values.shape} and {labels.shape}."
        )
    if not np.isfinite(values).all():
        raise DataError(f"The {model.name} needs finite features, but some are NaN or infinite.")
    if labels.min() < 0 or labels.max() >= n_classes:
        raise DataError(
            f"Labels must be from 0 to {n_classes - 1}, not {labels.min()} to {labels.max()}."
        )
    order = np.random.default_rng(seed).permutation(len(labels))
    if len(order) > model.max_rows:
        logger.warning(
            "The %s is fitted on %d of the %d training samples. Raise model.max_rows to use more.",
            model.name,
            model.max_rows,
            len(order),
        )
        # Each sample's place within its class, from 0 to 1, so even the rarest class keeps one.
        place = np.empty(len(order))
        for label in np.unique(labels):
            members = labels[order] == label
            place[members] = np.arange(members.sum()) / members.sum()
        order = order[np.sort(np.argsort(place, kind="stable")[: model.max_rows])]
    return values[order], labels[order]


def fit_scaler(values: np.ndarray, scaling: Scaling) -> tuple[np.ndarray, np.ndarray]:
    """Float32 offset and scale. The mean always goes: no distance changes, and precision gains."""
    if scaling == "standard":
        scale = values.std(axis=0, dtype=np.float64)
    elif scaling == "minmax":
        scale = np.ptp(values, axis=0)
    else:
        scale = np.ones(values.shape[1])
    scale = scale.astype(np.float32)
    offset = values.mean(axis=0, dtype=np.float64).astype(np.float32)
    return offset, np.where(scale > 0, scale, np.float32(1))
