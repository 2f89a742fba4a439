import csv

import numpy as np
import pytest
import torch
from sklearn import metrics as reference
from small_runs import metrics

from mi_dl import compare_scores, evaluate_scores
from mi_dl.errors import UsageError
from mi_dl.evaluation.cases import Cases


def test_a_runs_own_predictions_give_its_metrics(small_run):
    with (small_run / "predictions.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    ours = evaluate_scores(
        [row["true_mi"] == "1" for row in rows],
        [float(row["mi_probability"]) for row in rows],
        [row["patient"] for row in rows],
        threshold=float(rows[0]["threshold"]),
    )
    stored = metrics(small_run)["detection"]["record"]
    assert ours == {
        k: v for k, v in stored.items() if k not in ("high_sensitivity", "against_healthy")
    }


def test_several_classes_by_name_and_from_tensors():
    torch.manual_seed(0)
    truth = torch.randint(3, (90,))
    scores = (torch.randn(90, 3, requires_grad=True) + torch.eye(3)[truth]).softmax(dim=1)
    names = ["AMI", "IMI", "LMI"]
    ours = evaluate_scores([names[index] for index in truth], scores, classes=names)
    plain = scores.detach().numpy()
    assert ours["kappa"] == pytest.approx(reference.cohen_kappa_score(truth, plain.argmax(axis=1)))
    assert ours["auroc"] == pytest.approx(reference.roc_auc_score(truth, plain, multi_class="ovr"))
    assert ours["accuracy"] == evaluate_scores(truth, scores)["accuracy"]


def test_copies_of_a_patient_do_not_narrow_the_interval():
    rng = np.random.default_rng(0)
    truth, scores = np.repeat(rng.random(60) < 0.5, 20), np.repeat(rng.random(60), 20)
    apart, together = (
        np.ptp(evaluate_scores(truth, scores, patients)["intervals"]["accuracy"])
        for patients in (None, np.repeat(np.arange(60), 20))
    )
    assert together > 3 * apart


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1], [-2.0, 3.0]), "logits"),
        (([0, 1], [0.1, float("nan")]), "between 0 and 1"),
        (([0, 1], [[0.2, 0.2], [0.9, 0.9]]), "sum to 1"),
        (([1, 2], [0.1, 0.9]), "truth holds 2"),
        (([0.3, 1], [0.1, 0.9]), "truth holds 0.3"),
        (([0, 1, 1], [0.1, 0.9]), r"truth must have the shape \(2,\)"),
        (([0, 1], [0.1, 0.9], ["a"]), "patients must have"),
        (([], []), "must be numbers"),
    ],
)
def test_what_would_be_misread_is_refused(arguments, message):
    with pytest.raises(UsageError, match=message):
        evaluate_scores(*arguments)


def noisy_scores():
    rng = np.random.default_rng(0)
    has_mi = rng.random(200) < 0.3
    return has_mi, 1 / (1 + np.exp(-rng.normal(1.5 * has_mi - 0.5)))


@pytest.mark.parametrize("columns", [1, 2])
@pytest.mark.parametrize(
    ("classes", "positive"),
    [(["MI", "NORM"], None), ([1, 0], None), ([True, False], None), (["AF", "SR"], "AF")],
)
def test_the_positive_class_goes_by_its_name(classes, positive, columns):
    has_mi, scores = noisy_scores()
    truth = np.where(has_mi, *classes)
    given = scores if columns == 1 else np.column_stack([scores, 1 - scores])
    options = {"classes": classes, "positive": positive}
    found = evaluate_scores(truth, given, **options)
    assert found["auroc"] == pytest.approx(reference.roc_auc_score(has_mi, scores))
    assert found["sensitivity"] == pytest.approx(reference.recall_score(has_mi, scores >= 0.5))
    assert found["classes"] == [str(one) for one in reversed(classes)]
    paired = compare_scores(truth, given, np.full_like(given, 0.5), **options)
    assert paired["auroc"]["difference"] == pytest.approx(found["auroc"] - 0.5)


@pytest.mark.parametrize("classes", [[1, 0], [1, 2, 3], ["1", "2", "3"], np.array([3.0, 1.0, 2.0])])
def test_a_perfect_model_whose_classes_are_numbers(classes):
    places = np.arange(30) % len(classes)
    truth = np.array(classes, float).astype(int)[places]
    found = evaluate_scores(truth, np.eye(len(classes))[places], classes=classes)
    assert (found["auroc"], found["kappa"]) == (1, 1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"threshold": "high"}, "threshold must be a number"),
        ({"threshold": None}, "threshold must be a number"),
        ({"threshold": (0.1, 0.2, 0.3)}, "one for each model"),
        ({"patients": [np.nan] * 200}, "NaN for 200 of the 200"),
        ({"positive": "AF"}, "one of classes"),
    ],
)
def test_what_a_comparison_refuses(options, cause):
    has_mi, scores = noisy_scores()
    with pytest.raises(UsageError, match=cause):
        compare_scores(has_mi, scores, scores, **options)


def test_leaving_out_a_patient_with_both_labels():
    has_mi, scores = noisy_scores()
    patients, scores = np.arange(200) % 17, scores.round(1)
    cases = Cases(has_mi * 1, has_mi * 1, np.column_stack([1 - scores, scores]), patients, True)
    rests = (patients != one for one in range(-1, 17))
    expected = [reference.roc_auc_score(has_mi[rest], scores[rest]) for rest in rests]
    assert cases.left_out["auroc"] == pytest.approx(expected)


def test_true_is_the_positive_class_and_a_bare_1_beside_mi_first_is_refused():
    has_mi, scores = noisy_scores()
    area = pytest.approx(reference.roc_auc_score(has_mi, scores))
    options = {"classes": ["MI", "NORM"]}
    assert evaluate_scores(has_mi, scores, **options)["auroc"] == area
    assert evaluate_scores(1 - has_mi, np.c_[scores, 1 - scores], **options)["auroc"] == area
    with pytest.raises(UsageError, match="not clear whether a 1"):
        evaluate_scores(has_mi * 1, scores, **options)
