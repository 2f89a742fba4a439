import antropy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from neurokit2.complexity.utils_entropy import _get_count
from scipy.spatial.distance import pdist
from scipy.special import erf

from mi_dl.dsp.regularity import fuzzy_entropy, match_entropies
from mi_dl.errors import UsageError


def approximate_entropy(x, dimension=2):
    return match_entropies(x, dimension)[0]


def sample_entropy(x, dimension=2):
    return match_entropies(x, dimension)[1]


MEASURES = [approximate_entropy, sample_entropy, fuzzy_entropy]


def walk(length):
    return np.random.default_rng(length).normal(size=length).cumsum()


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("length", [90, 331])
def test_approximate_and_sample_entropy_match_antropy(length, dimension):
    x = walk(length)
    assert approximate_entropy(x, dimension) == pytest.approx(antropy.app_entropy(x, dimension))
    assert sample_entropy(x, dimension) == pytest.approx(antropy.sample_entropy(x, dimension))


def test_sample_entropy_of_white_noise_has_its_closed_form():
    x = np.random.default_rng(0).normal(size=4000)
    assert sample_entropy(x) == pytest.approx(-np.log(erf(0.1)), abs=0.03)


def test_sample_entropy_without_a_match_is_its_upper_bound():
    assert sample_entropy(np.arange(6.0)) == pytest.approx(np.log(6))


def test_fuzzy_entropy_matches_neurokit():
    # nk.entropy_fuzzy does not pass the exponent on to this, its core.
    x = walk(331)
    short = _get_count(x, 1, 3, 0.2 * x.var(), approximate=False, fuzzy=True, n=2)[1]
    long = _get_count(x, 1, 4, 0.2 * x.var(), fuzzy=True, n=2)[1]
    expected = np.log(np.mean(short - 1) / np.mean(long - 1))
    assert fuzzy_entropy(x, 3) == pytest.approx(expected, abs=1e-5)


@given(st.integers(6, 150), st.integers(1, 4), st.floats(0.5, 5))
def test_fuzzy_entropy_matches_its_definition(length, dimension, width):
    x = walk(length)

    def similarity(size):
        templates = np.lib.stride_tricks.sliding_window_view(x, size)[: length - dimension]
        distances = pdist(templates - templates.mean(axis=1, keepdims=True), "chebyshev")
        return np.exp(-(distances**2) / width).mean()

    expected = np.log(similarity(dimension) / similarity(dimension + 1))
    assert fuzzy_entropy(x, dimension, width, False) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("measure", MEASURES)
@given(gain=st.floats(1e-6, 1e6), offset=st.floats(-10, 10))
def test_gain_offset_and_neighbours_in_a_batch_do_not_matter(measure, gain, offset):
    x = walk(80)
    batch = measure(np.stack([walk(81)[1:], gain * (x + offset)])[None])
    assert batch[0, 1] == pytest.approx(measure(x), abs=1e-5)


@pytest.mark.parametrize("measure", MEASURES)
def test_constant_and_short_series(measure):
    assert measure(np.full(50, 0.1)) == pytest.approx(0, abs=1e-7)
    assert np.isfinite(measure(np.array([0.0, 9, -4, 2])))
    with pytest.raises(UsageError, match="4 or more samples, not 3"):
        measure(np.arange(3))


def test_fuzzy_entropy_is_finite_when_nothing_matches():
    assert np.isfinite(fuzzy_entropy(walk(20) * 1e6, standardize=False))
