import csv

import numpy as np
import pytest
import torch
from sklearn import metrics as reference
from small_runs import metrics

from mi_dl import evaluate_scores
from mi_dl.errors import UsageError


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
