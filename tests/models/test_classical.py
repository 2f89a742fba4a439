import subprocess
import sys

import numpy as np
import onnx
import onnxruntime
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax
from sklearn.datasets import make_blobs
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler
from sklearn.svm import SVC

from mi_dl.errors import DataError, UsageError
from mi_dl.models.classical import Knn, Svm
from mi_dl.models.classical_graphs import classifier_model, scaled_inputs, svm_scores

SCALERS = {"standard": StandardScaler(), "minmax": MinMaxScaler(), "none": None}
every_model = pytest.mark.parametrize(
    "model",
    [Knn(), Knn(pruning="arif-fayyaz"), Knn(pruning="incremental"), Svm(), Svm(kernel="linear")],
)


def blobs(n_classes, spread=6.0, seed=0):
    values, labels = make_blobs(500, 5, centers=n_classes, cluster_std=spread, random_state=seed)
    values = (values * [1, 10, 0.1, 1, 0] + 1000).astype(np.float32)
    return values[:300], labels[:300], values[300:], labels[300:]


def logits(graph, values):
    onnx.checker.check_model(graph, full_check=True)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(graph.SerializeToString(), options)
    return session.run(["logits"], {"inputs": values})[0]


@given(st.integers(2, 6), st.integers(1, 8), st.sampled_from(list(SCALERS)), st.integers(0, 99))
def test_knn_votes_as_scikit_learn_does(n_classes, k, scaling, seed):
    values, labels, unseen, _ = blobs(n_classes, seed=seed)
    reference = make_pipeline(SCALERS[scaling], KNeighborsClassifier(k))
    reference.fit(values.astype(float), labels)
    result = logits(Knn(k, scaling).fit(values, labels, n_classes, 0), unseen)
    np.testing.assert_array_equal(result.argmax(axis=1), reference.predict(unseen.astype(float)))
    smoothed = (k * reference.predict_proba(unseen.astype(float)) + 1 / n_classes) / (k + 1)
    np.testing.assert_allclose(softmax(result, axis=1), smoothed, atol=1e-6)


@pytest.mark.parametrize("kernel", ["rbf", "linear"])
@pytest.mark.parametrize("n_classes", [2, 3, 6])
def test_svm_decides_as_scikit_learn_does(kernel, n_classes):
    values, labels, unseen, _ = blobs(n_classes)
    reference = make_pipeline(MinMaxScaler(), SVC(C=30, kernel=kernel, gamma=2, break_ties=True))
    reference.fit(values.astype(float), labels)
    result = logits(Svm(kernel).fit(values, labels, n_classes, 0), unseen)
    np.testing.assert_array_equal(result.argmax(axis=1), reference.predict(unseen.astype(float)))


@pytest.mark.parametrize("kernel", ["rbf", "linear"])
@pytest.mark.parametrize("n_classes", [2, 3, 6])
def test_svm_graph_is_the_decision_function(kernel, n_classes):
    values, labels = make_blobs(200, 4, centers=n_classes, cluster_std=5, random_state=0)
    values = (values / 10).astype(np.float32)
    svm = SVC(C=30, kernel=kernel, gamma=2).fit(values, labels)
    margins = svm_scores(scaled_inputs(np.zeros(4), np.ones(4)), svm)
    result = logits(classifier_model(margins, 4, svm.classes_, n_classes), values)
    scores = result[:, 1] - result[:, 0] if n_classes == 2 else result
    np.testing.assert_allclose(scores, svm.decision_function(values), atol=1e-5)


@every_model
def test_absent_classes_never_win_and_wild_inputs_stay_finite(model):
    values, labels, unseen, truth = blobs(3, spread=0.5)
    graph = model.fit(values, 2 * labels, 6, 0)
    result = logits(graph, unseen)
    assert result.dtype == np.float32
    assert np.mean(result.argmax(axis=1) == 2 * truth) > 0.97
    assert softmax(result, axis=1)[:, 1::2].max() < 1e-12
    wild = logits(graph, np.full((2, 5), 3e38, np.float32) * np.float32([[1], [-1]]))
    assert np.isfinite(wild).all()
    assert set(wild.argmax(axis=1)) <= {0, 2, 4}


@every_model
def test_one_class_and_fewer_rows_than_neighbours(model):
    values = np.eye(2, dtype=np.float32)
    assert logits(model.fit(values, np.array([1, 1]), 3, 0), values).argmax(axis=1).tolist() == [
        1,
        1,
    ]


@pytest.mark.parametrize("kind", [Knn, Svm])
def test_the_row_cap_is_logged_seeded_and_keeps_a_rare_class(kind, caplog):
    values, labels, unseen, _ = blobs(2)
    labels[7] = 2
    kind().fit(values, labels, 3, 0)
    assert not caplog.records
    first, again, other = (kind(max_rows=20).fit(values, labels, 3, seed) for seed in (0, 0, 1))
    assert "20 of the 300" in caplog.text
    assert first == again != other
    assert logits(first, unseen)[:, 2].min() > -100


def test_bad_settings_and_rows_are_named():
    with pytest.raises(UsageError, match="rbf, linear, not 'poly'"):
        Svm(kernel="poly")
    with pytest.raises(UsageError, match=r"model\.k .*not 0"):
        Knn(k=0)
    with pytest.raises(DataError, match="NaN"):
        Knn().fit(np.full((2, 2), np.nan), np.arange(2), 2, 0)
    with pytest.raises(DataError, match="from 0 to 1, not 0 to 2"):
        Svm().fit(np.eye(3), np.arange(3), 2, 0)


def test_importing_the_settings_is_light():
    code = (
        "import sys, mi_dl.models.classical; print({'onnx', 'sklearn', 'torch'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
