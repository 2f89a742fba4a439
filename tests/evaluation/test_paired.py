import numpy as np
import pytest
from scipy import stats
from sklearn import metrics as reference

import mi_dl
from benchmarks.paired_differences import equal_models, told_apart
from mi_dl.errors import UsageError
from mi_dl.evaluation.cases import Cases
from mi_dl.evaluation.paired import paired_differences


def delong_half_width(truth, first, second):
    """DeLong, DeLong and Clarke-Pearson 1988, from the pairs themselves."""
    wins = [np.sign(s[truth == 1, None] - s[truth == 0]) / 2 for s in (first, second)]
    gap = wins[0] - wins[1]
    parts = gap.mean(axis=1), gap.mean(axis=0)
    return 1.96 * np.sqrt(sum(part.var(ddof=1) / len(part) for part in parts))


@pytest.mark.parametrize(("patients", "tolerance"), [((30, 30), 0.06), ((400, 100), 0.015)])
def test_the_auroc_of_single_records_has_delongs_interval(patients, tolerance):
    (one,), (other,) = equal_models(np.random.default_rng(0), patients, 1.5, 0.5, 1)
    first, second = (cases.probabilities[:, 1].round(2) for cases in (one, other))
    paired = mi_dl.compare_scores(one.actual, first, second)
    areas = [reference.roc_auc_score(one.actual, scores) for scores in (first, second)]
    low, high = paired["auroc"]["interval"]
    assert paired["auroc"]["difference"] == pytest.approx(areas[0] - areas[1])
    assert (high + low) / 2 == pytest.approx(areas[0] - areas[1])
    expected = delong_half_width(one.actual, first, second)
    assert (high - low) / 2 == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("classes", [2, 3])
def test_leaving_a_patient_out_is_scikit_learn_on_the_rest(classes):
    rng = np.random.default_rng(1)
    actual, patients = rng.integers(classes, size=60), rng.integers(12, size=60)
    scores = rng.dirichlet(np.ones(classes), 20)[rng.integers(20, size=60)]
    left_out = Cases(actual, scores.argmax(axis=1), scores, patients, classes == 2).left_out
    for place, patient in enumerate([-1, *np.unique(patients)]):
        truth, rest = actual[patients != patient], scores[patients != patient]
        area = reference.roc_auc_score(
            truth, rest[:, 1] if classes == 2 else rest, multi_class="ovr"
        )
        assert left_out["auroc"][place] == pytest.approx(area)
        kappa = reference.cohen_kappa_score(truth, rest.argmax(axis=1))
        assert left_out["kappa"][place] == pytest.approx(kappa)


def test_equal_models_are_seldom_told_apart_and_unequal_ones_are():
    assert told_apart((20, 20), 1, 0.2, 6, trials=300).max() <= 0.07
    rng = np.random.default_rng(0)
    truth = np.arange(400) % 2
    noise = rng.normal(size=400)
    better, worse = (stats.norm.cdf(skill * (truth - 0.5) + noise) for skill in (1.6, 1.3))
    own = [mi_dl.evaluate_scores(truth, s)["intervals"]["auroc"] for s in (better, worse)]
    assert own[0][0] < own[1][1]  # their own intervals overlap
    assert mi_dl.compare_scores(truth, better, worse)["auroc"]["interval"][0] > 0


def test_records_of_one_patient_count_as_one():
    (one,), (other,) = equal_models(np.random.default_rng(0), (30, 30), 1, 0.5, 1)
    given = one.actual, one.probabilities, other.probabilities, one.patients
    once, often = (mi_dl.compare_scores(*(np.repeat(a, n, axis=0) for a in given)) for n in (1, 5))
    for name, paired in once.items():
        assert often[name]["interval"] == pytest.approx(paired["interval"])


def test_the_spread_of_seeds_is_welchs():
    """So many patients that their share of the variance is nil."""
    truth = np.arange(60_000) % 2
    rng = np.random.default_rng(0)

    def seed(wrong):
        called = truth ^ (rng.random(len(truth)) < wrong)
        return Cases(truth, called, np.eye(2)[called], np.arange(len(truth)), True)

    first, second = [seed(w) for w in (0.1, 0.2, 0.3)], [seed(w) for w in (0.2, 0.25, 0.4, 0.45)]
    right = ([(one.predicted == truth).mean() for one in side] for side in (first, second))
    expected = stats.ttest_ind(*right, equal_var=False).confidence_interval()
    assert paired_differences(first, second)["accuracy"]["interval"] == pytest.approx(
        expected, abs=0.001
    )
    assert paired_differences(first[:1], second[:1])["accuracy"]["interval"][0] > 0
    assert paired_differences(first[:1], second)["accuracy"]["interval"][0] < 0


def test_what_is_undefined_or_does_not_fit():
    paired = mi_dl.compare_scores([1, 1, 1], [0.9, 0.2, 0.8], [0.9, 0.6, 0.8], threshold=(0.1, 0.7))
    assert paired["auroc"] == {"difference": None, "interval": None}
    assert paired["sensitivity"]["difference"] == pytest.approx(1 / 3)
    with pytest.raises(UsageError, match="2 classes and second 3"):
        mi_dl.compare_scores([0, 1], [0.1, 0.9], np.eye(3)[:2])
