import antropy
import neurokit2 as nk
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from mi_dl.dsp import entropy
from mi_dl.errors import UsageError

ENTROPIES = [entropy.shannon_entropy, entropy.renyi_entropy, entropy.tsallis_entropy]
DISTRIBUTIONS = [
    entropy.spectral_distribution,
    entropy.energy_distribution,
    entropy.amplitude_distribution,
    entropy.ordinal_distribution,
]
NOISE = np.random.default_rng(0).normal(size=331)


@pytest.mark.parametrize("order", [0.5, 1, 2, 3])
def test_renyi_and_tsallis_match_neurokit(order):
    p = np.random.default_rng(0).dirichlet(np.ones(20))
    assert entropy.renyi_entropy(p, order) == pytest.approx(
        nk.entropy_renyi(freq=p, alpha=order)[0]
    )
    assert entropy.tsallis_entropy(p, order) == pytest.approx(
        nk.entropy_tsallis(freq=p, q=order)[0]
    )


@pytest.mark.parametrize("length", [330, 331])
def test_spectral_entropy_matches_antropy(length):
    nats = entropy.shannon_entropy(entropy.spectral_distribution(NOISE[:length]))
    assert nats / np.log(2) == pytest.approx(antropy.spectral_entropy(NOISE[:length], 1))


@pytest.mark.parametrize("order", [2, 3, 5])
def test_permutation_entropy_matches_antropy(order):
    nats = entropy.shannon_entropy(entropy.ordinal_distribution(NOISE, order))
    assert nats / np.log(2) == pytest.approx(antropy.perm_entropy(NOISE, order))


def test_wavelet_entropy_matches_scipy():
    nats = entropy.shannon_entropy(entropy.energy_distribution(NOISE))
    assert nats == pytest.approx(scipy.stats.entropy(NOISE**2))


def test_amplitudes_match_numpy():
    np.testing.assert_allclose(
        entropy.amplitude_distribution(NOISE, 7), np.histogram(NOISE, 7)[0] / 331
    )


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
@given(st.lists(st.floats(-1e6, 1e6), min_size=3, max_size=40))
def test_renyi_is_at_most_shannon_which_is_at_most_that_of_an_even_spread(distribution, samples):
    p = distribution(np.array(samples))
    assert p.sum() == pytest.approx(1)
    assert -1e-9 <= entropy.renyi_entropy(p) <= entropy.shannon_entropy(p) + 1e-9
    assert entropy.shannon_entropy(p) <= np.log(len(p)) + 1e-9


@pytest.mark.parametrize("measure", ENTROPIES)
@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_constant_and_empty_series(distribution, measure):
    level = 0 if distribution is entropy.energy_distribution else 0.1
    assert measure(distribution(np.full((2, 51), level))).tolist() == [0, 0]
    with pytest.raises(UsageError, match="samples, not 0"):
        distribution(np.array([]))
