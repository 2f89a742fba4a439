from dataclasses import replace

import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st

from mi_dl.dsp.filter_bank import EXAMPLES, LowpassDesign, design_filters, design_wavelet
from mi_dl.dsp.wavelets import wavelet_components
from mi_dl.errors import UsageError

# From the centre outward. The paper prints no taps; these come from a separate solution.
ANALYSIS = [0.70710678, 0.43836280, 0, -0.12265349, 0, 0.04953507, 0, -0.01169098]
SYNTHESIS = [0.84614498, 0.42741737, -0.11759261, -0.09745274, 0.08374683, 0.02942467, -0.05440278]
SYNTHESIS += [-0.00583591, 0.02261545, 0, -0.00468482, 0, 0.00089532, 0, -0.00009649]
NOISE = np.random.default_rng(0).normal(size=651)


def test_first_example_gives_the_reference_taps():
    analysis, synthesis = design_filters(*EXAMPLES[1])
    np.testing.assert_allclose(analysis[7:], ANALYSIS, atol=1e-8)
    np.testing.assert_allclose(synthesis[14:], SYNTHESIS, atol=1e-8)


def test_the_shortest_bank_is_the_5_3_spline_pair():
    short = LowpassDesign(3, 2, 0.4, 0.6, (0, 0, 0.5))
    analysis, synthesis = design_filters(short, replace(short, length=5))
    spline = pywt.Wavelet("rbio2.2")
    np.testing.assert_allclose(analysis, np.trim_zeros(spline.dec_lo))
    np.testing.assert_allclose(synthesis, np.trim_zeros(spline.rec_lo))


@pytest.mark.parametrize("example", EXAMPLES)
def test_examples_reconstruct_and_have_four_vanishing_moments(example):
    wavelet = design_wavelet(*EXAMPLES[example])
    assert abs(wavelet_components(NOISE, wavelet, 5).sum(axis=0) - NOISE).max() < 1e-10
    cubic = np.linspace(-2, 3, 30) ** 3
    assert abs(cubic @ wavelet.dec_hi) < 1e-10
    assert abs(cubic @ wavelet.rec_hi) < 1e-10


@given(st.integers(1, 5), st.integers(1, 4), st.floats(0.2, 0.45), st.floats(0, 0.3))
def test_any_design_reconstructs(size, extra, passband, weight):
    analysis = LowpassDesign(4 * size + 3, 4, passband, 1 - passband, (weight / 10, weight, 0.3))
    wavelet = design_wavelet(analysis, replace(analysis, length=4 * (size + extra) + 5))
    assert abs(wavelet_components(NOISE, wavelet, 3).sum(axis=0) - NOISE).max() < 1e-10


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"length": 14}, "odd, not 14"),
        ({"length": 13}, "3, 7, 11 .*not 13"),
        ({"regularity": 3}, "even, not 3"),
        ({"regularity": 12}, "No analysis low-pass of length 15 has regularity 12"),
        ({"passband": 0.9}, "not 0.9"),
        ({"weights": (0.5, 0.5, 0.5)}, "sum to 1 at most"),
    ],
)
def test_impossible_designs_are_refused(change, message):
    with pytest.raises(UsageError, match=message):
        design_filters(replace(EXAMPLES[1][0], **change), EXAMPLES[1][1])
