import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.metrics import roc_auc_score

from benchmarks.interval_coverage import Scenario, coverage
from mi_dl import evaluate_scores
from mi_dl.evaluation.intervals import RankedPairs


def specificity_interval(right, controls, beats=1):
    truth = np.repeat([0, 1], [controls, 5])
    scores = np.where(np.arange(len(truth)) < right, 0.1, 0.9)
    cases = (np.repeat(values, beats) for values in (truth, scores, np.arange(len(truth))))
    return evaluate_scores(*cases)["intervals"]["specificity"]


@pytest.mark.parametrize(("right", "controls"), [(5, 5), (0, 5), (3, 5), (29, 30), (320, 400)])
def test_a_proportion_gets_the_exact_interval_however_many_beats_repeat_it(right, controls):
    exact = stats.binomtest(right, controls).proportion_ci(method="exact")
    interval = specificity_interval(right, controls)
    assert interval == pytest.approx(list(exact), abs=0.08 * (exact.high - exact.low))
    assert specificity_interval(right, controls, beats=8) == pytest.approx(interval)


@pytest.mark.parametrize("controls", [5, 8, 16])
def test_specificity_is_covered_whatever_its_true_value(controls):
    right = np.arange(controls + 1)
    low, high = np.array([specificity_interval(count, controls) for count in right]).T
    true = np.linspace(0, 1, 501)[:, None]
    covered = stats.binom.pmf(right, controls, true) * ((low <= true) & (true <= high))
    assert covered.sum(axis=1).min() >= 0.94


@pytest.mark.parametrize(
    "scenario",
    [
        Scenario((5, 5), skill=3.0, clustered=False),
        Scenario((5, 12), skill=2.0, clustered=True, lean=1.0),
        Scenario((5, 5, 5, 5), skill=3.0, clustered=True),
    ],
    ids=str,
)
def test_every_metric_is_covered_on_few_patients(scenario):
    shares = coverage(scenario, test_sets=100)
    assert min(shares.values()) >= 0.93, shares


def test_a_large_sets_auroc_interval_is_as_narrow_as_delongs():
    truth = np.repeat([0, 1], [1600, 540])
    scores = stats.norm.cdf(np.random.default_rng(0).normal(2.2 * truth) - 1)
    wins = scores[truth == 1, None] > scores[truth == 0]
    error = np.sqrt(wins.mean(axis=1).var() / 540 + wins.mean(axis=0).var() / 1600)
    width = np.ptp(evaluate_scores(truth, scores)["intervals"]["auroc"])
    assert 0.95 < width / (2 * 1.96 * error) < 1.25


@given(seed=st.integers(0, 1000), steps=st.sampled_from([1, 8, 1000]))
def test_weighted_pairs_agree_with_scikit_learn(seed, steps):
    rng = np.random.default_rng(seed)
    positive, score = np.arange(40) % 3 == 0, rng.integers(steps, size=40) / steps
    owner, weights = np.arange(40) // 2, rng.exponential(size=(20, 1))
    own = weights[owner, 0]
    pairs = own[positive].sum() * own[~positive].sum()
    expected = roc_auc_score(positive, score, sample_weight=own)
    assert RankedPairs(positive, score, owner, len(weights)).weight(
        weights
    ) / pairs == pytest.approx([expected])


@given(seed=st.integers(0, 10_000), classes=st.integers(2, 5), cases=st.integers(2, 12))
def test_an_interval_holds_its_value_and_is_never_a_point(seed, classes, cases):
    rng = np.random.default_rng(seed)
    result = evaluate_scores(
        rng.integers(classes, size=cases), rng.dirichlet(np.ones(classes), size=cases)
    )
    assert result["intervals"]["accuracy"]
    for name, interval in result["intervals"].items():
        if interval:
            low, high = interval
            assert -(name == "kappa") <= low <= result[name] <= high <= 1, name
            assert low < high, name


def test_without_controls_only_what_needs_none_has_an_interval():
    intervals = evaluate_scores([1] * 6, [0.9] * 5 + [0.1])["intervals"]
    assert {name for name, bounds in intervals.items() if bounds} == {"accuracy", "sensitivity"}
    assert len(intervals) == 8
