import antropy
import neurokit2 as nk
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mi_dl.dsp.complexity import higuchi_dimension, lempel_ziv_complexity, lyapunov_exponent
from mi_dl.errors import UsageError


def noise(length):
    return np.random.default_rng(length).normal(size=length)


@given(st.integers(4, 340), st.integers(2, 128))
def test_higuchi_matches_antropy_with_the_stride_capped(length, k_max):
    x = noise(length).cumsum()
    expected = antropy.higuchi_fd(x, min(k_max, length // 2))
    assert higuchi_dimension(x, k_max) == pytest.approx(expected, abs=1e-6)


def test_higuchi_has_its_closed_forms():
    series = np.stack([np.arange(5000), noise(5000).cumsum(), noise(5000)])
    np.testing.assert_allclose(higuchi_dimension(series), [1, 1.5, 2], atol=0.03)


@given(st.lists(st.integers(0, 3), min_size=2, max_size=200))
def test_lempel_ziv_matches_antropy(samples):
    x = np.array(samples)
    expected = antropy.lziv_complexity(x > np.median(x), normalize=True)
    assert lempel_ziv_complexity(x) == pytest.approx(expected)


@pytest.mark.parametrize(("length", "dimension"), [(51, 2), (331, 2), (171, 4)])
def test_lyapunov_matches_neurokit(length, dimension):
    x = noise(length).cumsum()
    expected, _ = nk.complexity_lyapunov(x, dimension=dimension, separation=5, len_trajectory=10)
    assert lyapunov_exponent(x, dimension) == pytest.approx(expected)


def test_lyapunov_of_the_logistic_map_is_ln_2():
    x = [0.3]
    for _ in range(2000):
        x.append(4 * x[-1] * (1 - x[-1]))
    assert lyapunov_exponent(np.array(x), steps=5) == pytest.approx(np.log(2), abs=0.02)


@pytest.mark.parametrize(
    ("measure", "of_constant", "shortest"),
    [(higuchi_dimension, 1, 4), (lempel_ziv_complexity, 2 * 6 / 64, 2), (lyapunov_exponent, 0, 22)],
)
def test_constant_and_short_series(measure, of_constant, shortest):
    assert measure(np.full(64, 0.1)) == pytest.approx(of_constant)
    assert np.isfinite(measure(noise(shortest)))
    with pytest.raises(UsageError, match=f"{shortest} or more samples"):
        measure(noise(shortest - 1))
