"""Every metric of every kind against scikit-learn, with unknown labels among the records."""

import warnings

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from sklearn import metrics as sk

from mi_dl import compare_scores, evaluate_scores
from mi_dl.datasets.cohort import Entry
from mi_dl.errors import UsageError
from mi_dl.evaluation.cases import LabelCases
from mi_dl.evaluation.infarct_scores import scores_of
from mi_dl.evaluation.summary import Evaluation
from mi_dl.records.source import Source
from mi_dl.targets.infarction import MI, Diagnosis, findings_target, site_target
from mi_dl.targets.kinds import BINARY, MULTICLASS, MULTILABEL
from mi_dl.targets.target import Target

SEEDS = st.integers(0, 10_000)


def of_binary(truth, probability, threshold=0.5):
    called = probability >= threshold
    return {
        "accuracy": sk.accuracy_score(truth, called),
        "sensitivity": sk.recall_score(truth, called),
        "specificity": sk.recall_score(truth, called, pos_label=0),
        "precision": sk.precision_score(truth, called, zero_division=0),
        "f1": sk.f1_score(truth, called),
        "kappa": sk.cohen_kappa_score(truth, called),
        "balanced_accuracy": sk.balanced_accuracy_score(truth, called),
        "auroc": sk.roc_auc_score(truth, probability),
    }


def by_record(target, cells, probabilities, threshold=0.5):
    entries = [Entry(Source(""), str(n), str(n // 2), columns=row) for n, row in enumerate(cells)]
    thresholds = {"t": np.full((len(target.columns), 2), threshold)}
    scores = scores_of([target], np.arange(len(cells)), 1, {"t": probabilities}, thresholds)
    return Evaluation.of(entries, [target]).stages(scores, False)["targets"]["t"]["record"]


def assert_equal(found, expected):
    assert {name: found[name] or 0 for name in expected} == pytest.approx(expected, abs=1e-6)


@given(SEEDS, st.floats(0.1, 0.9))
def test_binary(seed, threshold):
    rng = np.random.default_rng(seed)
    truth, probability = rng.integers(-1, 2, 40), rng.random(40).round(1)
    assume({0, 1} <= set(truth))
    cells = [{"t": ("no", "yes", "")[one]} for one in truth]
    found = by_record(
        Target("t", BINARY, ("no", "yes"), "t"), cells, probability[:, None], threshold
    )
    assert_equal(found, of_binary(truth[truth >= 0], probability[truth >= 0], threshold))
    assert found["count"] == (truth >= 0).sum()


@given(SEEDS, st.integers(3, 6))
def test_multiclass(seed, count):
    rng, classes = np.random.default_rng(seed), tuple("abcdef"[:count])
    truth, probabilities = rng.integers(-2, count, 60), rng.dirichlet(np.ones(count), 60)
    assume(set(range(count)) <= set(truth))
    cells = [{"t": (*classes, "a+b", "")[one]} for one in truth]
    found = by_record(Target("t", MULTICLASS, classes, "t"), cells, probabilities)
    truth, probabilities = truth[truth >= 0], probabilities[truth >= 0]
    called, macro = probabilities.argmax(axis=1), {"average": "macro", "zero_division": 0}
    rest = sk.multilabel_confusion_matrix(truth, called)[:, 0]
    expected = {
        "accuracy": sk.accuracy_score(truth, called),
        "sensitivity": sk.recall_score(truth, called, **macro),
        "specificity": np.mean(rest[:, 0] / rest.sum(axis=1)),
        "precision": sk.precision_score(truth, called, **macro),
        "f1": sk.f1_score(truth, called, **macro),
        "kappa": sk.cohen_kappa_score(truth, called),
        "balanced_accuracy": sk.balanced_accuracy_score(truth, called),
        "auroc": sk.roc_auc_score(truth, probabilities, multi_class="ovr"),
    }
    assert_equal(found, expected)
    assert found["confusion"] == sk.confusion_matrix(truth, called).tolist()


@given(SEEDS, st.integers(1, 5), st.sampled_from([0, 0.3]))
def test_multilabel(seed, count, unknown):
    rng, classes = np.random.default_rng(seed), tuple("abcde"[:count])
    truth = np.where(rng.random((40, count)) < unknown, -1, rng.random((40, count)) < 0.3)
    assume(all({0, 1} <= set(own) for own in truth.T))
    probabilities = rng.random((40, count)).round(1)
    cells = [{c: ("0", "1", "")[one] for c, one in zip(classes, row, strict=True)} for row in truth]
    found = by_record(Target("t", MULTILABEL, classes, classes), cells, probabilities)
    each = [of_binary(t[t >= 0], p[t >= 0]) for t, p in zip(truth.T, probabilities.T, strict=True)]
    for name, expected in zip(classes, each, strict=True):
        assert_equal(found["per_class"][name], expected)
    means = {metric: np.mean([own[metric] for own in each]) for metric in each[0]}
    assert_equal(found, means)
    assert_equal(evaluate_scores(truth, probabilities, kind="multilabel"), means)
    if not unknown and count > 1:
        assert found["auroc"] == pytest.approx(sk.roc_auc_score(truth, probabilities), abs=1e-6)
        assert found["f1"] == pytest.approx(
            sk.f1_score(truth, probabilities >= 0.5, average="macro")
        )


def test_a_class_without_both_kinds_of_case_has_no_part_in_the_means():
    truth, scores = [[1, 0], [0, 0], [1, np.nan], [0, 0]], [[0.9, 0.9], [0.2, 0], [0.4, 0], [0, 0]]
    found = evaluate_scores(truth, scores, kind="multilabel", classes=["a", "b"])
    assert (found["auroc"], found["sensitivity"], found["specificity"]) == (1, 0.5, 1)
    assert (found["per_class"]["b"]["auroc"], found["per_class"]["b"]["labelled"]) == (None, 3)


def test_one_label_has_the_intervals_and_differences_of_a_binary_target():
    rng = np.random.default_rng(0)
    truth, patients, (first, second) = (
        rng.integers(2, size=80),
        np.arange(80) // 2,
        rng.random((2, 80)),
    )
    labels = {"kind": "multilabel"}
    ours, binary = (evaluate_scores(truth, first, patients, **one) for one in (labels, {}))
    assert ours["intervals"] == binary["intervals"]
    ours, binary = (compare_scores(truth, first, second, patients, **one) for one in (labels, {}))
    assert ours["auroc"]["difference"] == pytest.approx(binary["auroc"]["difference"])
    assert ours["auroc"]["interval"] == pytest.approx(binary["auroc"]["interval"], abs=0.01)


def test_the_interval_of_the_macro_auroc_holds_the_true_value():
    """Two normal classes 1 SD apart have an AUROC of 0.760."""
    held = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        truth = rng.random((60, 3)) < [0.5, 0.3, 0.2]
        scores = 1 / (1 + np.exp(-rng.normal(truth)))
        low, high = evaluate_scores(truth, scores, kind="multilabel")["intervals"]["auroc"]
        held.append(low < 0.760 < high < low + 0.35)
    assert np.mean(held) >= 0.9


def test_the_macro_auroc_without_each_patient_is_scikit_learns():
    rng = np.random.default_rng(0)
    truth, scores, patients = rng.integers(2, size=(60, 3)), rng.random((60, 3)), np.arange(60) % 9
    found = LabelCases(truth, scores >= 0.5, scores, patients).left_out["auroc"]
    expected = [sk.roc_auc_score(truth[patients != n], scores[patients != n]) for n in range(-1, 9)]
    np.testing.assert_allclose(found, expected)


def test_several_labels_a_case_need_their_kind():
    with pytest.raises(UsageError, match="kind='multilabel'"):
        evaluate_scores([[1, 1], [0, 1]], [[0.5, 0.5], [0.1, 0.9]])
    with pytest.raises(UsageError, match="kind='multilabel'"):
        evaluate_scores([0, 1], [[0.9, 0.8], [0.1, 0.9]])


@pytest.mark.parametrize("own_walls", [False, True])
def test_walls_cover_infarcts_with_several_sites(own_walls):
    sites = [("ASMI", "IMI"), ("IMI",), ("ASMI",), (), ()]
    diagnoses = [Diagnosis(n < 4, None, own) for n, own in enumerate(sites)]
    entries = [Entry(Source(""), str(n), str(n), own) for n, own in enumerate(diagnoses)]
    outputs = [MI, site_target(["ASMI", "IMI"]), findings_target(["inferior"])][: 2 + own_walls]
    inferior = np.array([[0.4], [0.9], [0.2], [0.5], [0.5]])
    found = {"mi": np.full((5, 1), 0.5), "site": np.hstack([1 - inferior, inferior])}
    found |= {"findings": np.array([[0.45], [0.45], [0.05], [0], [0]])} if own_walls else {}
    scores = scores_of(outputs, np.arange(5), 1, found, {"mi": np.full((1, 2), 0.5)})
    with warnings.catch_warnings(action="error"):
        walls = Evaluation.of(entries, outputs).stages(scores)["localization"]["record"]["walls"]
    assert walls["count"] == 3
    assert walls["per_class"]["anterior"]["confusion"] == [[1, 0], [0, 2]]
    assert walls["per_class"]["inferior"]["sensitivity"] == (1 if own_walls else 0.5)
