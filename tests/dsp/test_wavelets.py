import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st

from mi_dl.dsp.wavelets import denoise, wavelet_components, wavelet_levels
from mi_dl.errors import UsageError


def test_components_match_the_multiresolution_analysis_of_pywavelets():
    x = np.random.default_rng(0).normal(size=(2, 3, 651))
    expected = np.stack(pywt.mra(x, "bior4.4", 6, transform="dwt", mode="symmetric"), axis=-2)
    np.testing.assert_allclose(wavelet_components(x, "bior4.4", 6), expected, atol=1e-12)


@given(st.integers(1, 300), st.integers(1, 7), st.sampled_from(["haar", "db6", "bior4.4"]))
def test_components_sum_to_the_signal(length, levels, wavelet):
    x = np.random.default_rng(length).normal(size=length)
    np.testing.assert_allclose(wavelet_components(x, wavelet, levels).sum(axis=0), x, atol=1e-9)


def test_denoising_is_soft_thresholding_at_the_universal_threshold():
    clean = np.sin(np.arange(4001) / 50)
    noisy = clean + np.random.default_rng(0).normal(0, 0.1, clean.shape)
    coarse, *details = pywt.wavedec(noisy, "db6", level=4)
    threshold = np.median(abs(details[-1])) / 0.6745 * np.sqrt(2 * np.log(4001))
    shrunk = [pywt.threshold(detail, threshold, "soft") for detail in details]
    result = denoise(noisy, "db6")
    np.testing.assert_allclose(result, pywt.waverec([coarse, *shrunk], "db6")[:4001], atol=1e-4)
    assert (result - clean).std() < 0.03


def test_bad_arguments_are_named():
    with pytest.raises(UsageError, match=r"bior44.*bior4\.4"):
        wavelet_levels(np.zeros(9), "bior44", 2)
    with pytest.raises(UsageError, match="not 0"):
        wavelet_levels(np.zeros(9), "db6", 0)
