import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import f_oneway, ttest_ind

from mi_dl.errors import UsageError
from mi_dl.features.selection import f_scores, select_features, t_scores


def table(n_classes, seed=0):
    rng = np.random.default_rng(seed)
    labels = rng.integers(n_classes, size=200)
    return rng.normal(size=(200, 8)) + labels[:, None] * rng.normal(size=8), labels


def test_t_ranking_matches_scipy():
    values, labels = table(2)
    t = abs(ttest_ind(values[labels == 0], values[labels == 1], equal_var=False).statistic)
    np.testing.assert_allclose(t_scores(values, labels), t)
    np.testing.assert_array_equal(select_features(values, labels, "t", 3, 0.9), np.argsort(-t)[:3])


def test_f_ranking_matches_scipy():
    values, labels = table(4)
    f = f_oneway(*(values[labels == label] for label in range(4))).statistic
    np.testing.assert_allclose(f_scores(values, labels), f)
    np.testing.assert_array_equal(select_features(values, labels, "f", None, 0.9), np.argsort(-f))


@given(st.integers(0, 99), st.floats(0.2, 0.95))
def test_correlation_filter_drops_exactly_the_redundant_columns(seed, limit):
    values, labels = table(3, seed)
    kept = select_features(values, labels, "correlation", None, limit)
    redundant = abs(np.corrcoef(values.T)) - np.eye(8) > limit
    assert not redundant[np.ix_(kept, kept)].any()
    assert np.delete(redundant[:, kept], kept, axis=0).any(axis=1).all()


@pytest.mark.parametrize("ranking", ["t", "f", "correlation"])
def test_a_perfect_column_is_first_and_a_constant_last(ranking):
    values, labels = table(2)
    values[:, 0], values[:, 5] = 0.1, labels
    order = select_features(values, labels, ranking, 99, 1.0)
    assert (order[0], order[-1]) == (5, 0)
    assert select_features(values, labels * 0, ranking, None, 1.0).tolist() == list(range(8))


def test_no_ranking_keeps_everything_and_bad_settings_are_named():
    assert select_features(*table(2), "none", 3, 0.9).tolist() == list(range(8))
    for settings in [("anova", 3, 0.9), ("t", 0, 0.9), ("t", 3, 1.5)]:
        with pytest.raises(UsageError, match=r"not ('anova'|0|1\.5)"):
            select_features(*table(2), *settings)
