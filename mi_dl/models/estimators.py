"""Any classifier of scikit-learn, named by its import path and stored as an ONNX graph."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, get_args

import numpy as np

from mi_dl.argument_checks import check_choice
from mi_dl.errors import UsageError, first_line
from mi_dl.import_paths import ClassPath
from mi_dl.models.classical import ClassifierSettings, Scaling, fit_scaler

if TYPE_CHECKING:
    import onnx

PACKAGE = "sklearn."
_CHECKED_ROWS, _TOLERANCE = 512, 1e-3
# float32 can put a sample on the other side of a tree's threshold, or swap two equal neighbours.
_SHARE_THAT_MAY_DIFFER = 0.02
_TRIAL_ROWS_A_CLASS = 120


@dataclass(frozen=True)
class Estimator(ClassifierSettings):
    """Any classifier of scikit-learn can learn from handcrafted features.

    It is stored as an ONNX graph, so a classifier that cannot be converted to ONNX is refused
    before the data is read.

    Args:
        name: This is the import path of the class, such as
            `sklearn.ensemble.RandomForestClassifier`.
        init_args: These are the arguments of the class, as in `--model.init_args.max_depth 6`. Its
            `random_state` is `trainer.seed`, unless you give one here.
        scaling: `standard` scales each feature to a variance of 1, `minmax` scales it to a range of
            1, and `none` leaves its scale alone. The scaler is fitted on the training set and
            stored with the model.
    """

    name: str  # type: ignore[misc]
    init_args: dict[str, Any] = field(default_factory=dict)
    scaling: Scaling = "standard"

    def __post_init__(self) -> None:
        check_choice("model.scaling", self.scaling, get_args(Scaling))

    def _fitted(self, values: np.ndarray, labels: np.ndarray, seed: int) -> Any:
        from sklearn.base import ClassifierMixin

        arguments = dict(self.init_args)
        if isinstance(weights := arguments.get("class_weight"), dict):  # a config's keys are text
            numbered = {key: int(key) for key in weights if str(key).isdecimal()}
            arguments["class_weight"] = {numbered.get(key, key): w for key, w in weights.items()}
        estimator: Any = ClassPath(self.name, arguments).build(ClassifierMixin)
        if "random_state" in estimator.get_params().keys() - self.init_args.keys():
            estimator.set_params(random_state=seed)
        try:
            return estimator.fit(values, labels)
        except Exception as error:  # any class may be named, with any arguments
            raise UsageError(
                f"{self.name} cannot be fitted ({first_line(error)}). Check model.init_args and "
                "model.scaling."
            ) from error

    def fit(
        self, values: np.ndarray, labels: np.ndarray, n_classes: int, seed: int
    ) -> onnx.ModelProto:
        from mi_dl.models import classical_graphs as graphs
        from mi_dl.models import estimator_graphs as converting

        offset, scale = fit_scaler(values, self.scaling)
        if self.scaling != "standard":  # some classifiers take no negative value
            offset = values.min(axis=0) * np.float32(self.scaling == "minmax")
        classes, scaled = np.unique(labels), (values - offset) / scale
        if len(classes) == 1:
            equal = graphs.equal_scores(graphs.scaled_inputs(offset, scale))
            return graphs.classifier_model(equal, len(offset), classes, n_classes)
        estimator, fault = self._fitted(scaled, labels, seed), "it gives no scores"
        checked = slice(None, None, 1 + len(values) // _CHECKED_ROWS)
        for method in converting.scoring_methods(estimator):
            try:
                inputs = graphs.scaled_inputs(offset, scale)
                scores = converting.estimator_scores(inputs, estimator, method)
                model = graphs.classifier_model(scores, len(offset), classes, n_classes)
                found = converting.run_graph(model, values[checked])[:, classes]
            except Exception as error:  # the converter's and the runtime's share no base class
                fault = first_line(error)
                continue
            expected = converting.expected_scores(scaled[checked], estimator, method)
            differs = ~np.isclose(found, expected, _TOLERANCE, _TOLERANCE).all(axis=1)
            if differs.mean() <= _SHARE_THAT_MAY_DIFFER:
                return model
            fault = f"the graph gives other scores for {differs.sum()} of {len(differs)} samples"
        raise UsageError(
            f"{self.name} cannot be converted to ONNX ({fault}), and no model is ever stored as a "
            "pickle. Choose another classifier, or other model.init_args."
        )

    def check(self, n_features: int, n_classes: int) -> None:
        """Fit and convert it on made-up features, so that a refusal comes before any real work."""
        labels = np.arange(max(_TRIAL_ROWS_A_CLASS, 2 * n_features) * n_classes) % n_classes
        values = np.random.default_rng(0).random((len(labels), n_features)) + labels[:, None] / 4
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about convergence on this noise
            self.fit(values.astype(np.float32), labels, n_classes, 0)
