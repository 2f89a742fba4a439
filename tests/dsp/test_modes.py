import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from vmdpy import VMD

from mi_dl.datasets.synthetic import simulate_record
from mi_dl.dsp import mvmd
from mi_dl.errors import UsageError
from mi_dl.features.preprocessing import Preprocessing, prepare
from mi_dl.records.reader import read_record

VCG = Preprocessing(leads=("X", "Y", "Z"), normalize="peak")


@pytest.fixture(params=["numba", "torch"], scope="module")
def decompose(request):
    if request.param == "numba":
        return mvmd
    return lambda x, **settings: mvmd(torch.from_numpy(x), **settings).numpy()


@pytest.fixture(scope="module")
def beats():
    return prepare(simulate_record("IMI", seconds=5), VCG).beats()


def textbook_mvmd(x, n_modes=5, alpha=2000, tau=0, tol=1e-7, max_iter=499):
    """The published iteration, on the complex spectra of every lead."""
    leads, length = x.shape
    before = length // 2
    mirrored = np.pad(x.astype(float), [(0, 0), (before, length - before)], mode="symmetric")
    spectrum = np.fft.fft(mirrored)[:, :length]
    frequency = np.arange(length) / (2 * length)
    modes, multiplier = np.zeros((n_modes, leads, length), complex), np.zeros_like(spectrum)
    centres = 0.5 * np.arange(n_modes) / n_modes
    for _ in range(max_iter):
        previous = modes.copy()
        for k in range(n_modes):
            rest = spectrum - (modes.sum(axis=0) - modes[k]) - multiplier / 2
            modes[k] = rest / (1 + alpha * (frequency - centres[k]) ** 2)
            power = (np.abs(modes[k]) ** 2).sum(axis=0)
            centres[k] = power @ frequency / power.sum()
        multiplier += tau * (modes.sum(axis=0) - spectrum)
        if (np.abs(modes - previous) ** 2).sum() / (2 * length) < tol:
            break
    return np.fft.irfft(modes, 2 * length)[..., before : before + length].swapaxes(0, 1)


def assert_within_a_thousandth_of_the_peak(modes, expected, signal):
    assert np.abs(modes - expected).max() <= 1e-3 * np.abs(signal).max()


def check_against_both_references(decompose, beat):
    assert_within_a_thousandth_of_the_peak(decompose(beat), textbook_mvmd(beat), beat)
    lead = beat[:1, :650]
    expected = VMD(lead[0].astype(float), 2000, 0, 5, 0, 1, 1e-7)[0]
    assert_within_a_thousandth_of_the_peak(decompose(lead)[0], expected, lead)


def test_matches_vmdpy_and_the_complex_form(decompose, beats):
    check_against_both_references(decompose, beats[0])


def test_matches_them_on_real_beats(decompose, real_data):
    for header in sorted((real_data / "ptb").glob("*/*.hea"))[::12]:
        beat = prepare(read_record(header, duration=10), VCG).beats()[2]
        check_against_both_references(decompose, beat)


@given(
    leads=st.integers(1, 5),
    length=st.integers(1, 90),
    n_modes=st.integers(1, 6),
    tau=st.sampled_from([0, 0.1, 1]),
    tol=st.sampled_from([0, 1e-2]),
)
def test_any_shape_tau_and_tolerance(decompose, leads, length, n_modes, tau, tol):
    signal = np.random.default_rng(length).normal(size=(leads, length))
    settings = {"n_modes": n_modes, "alpha": 300, "tau": tau, "tol": tol, "max_iter": 20}
    with np.errstate(invalid="ignore"):
        expected = textbook_mvmd(signal, **settings)
    modes = decompose(signal, **settings)
    assert modes.shape == (leads, n_modes, length)
    assert np.isfinite(modes).all()
    if np.isfinite(expected).all():  # the textbook form divides by an empty mode's power
        np.testing.assert_allclose(modes, expected, atol=1e-6)


def test_two_tones_come_apart(decompose):
    tones = np.cos(2 * np.pi * np.outer([0.02, 0.24], np.arange(500) + 0.5))
    np.testing.assert_allclose(decompose(tones.sum(axis=0)[None], n_modes=2)[0], tones, atol=0.02)


def test_a_result_does_not_depend_on_its_batch(decompose, beats):
    # The faint beat converges long before the others.
    batch = np.stack([beats[0], 1e-3 * beats[1], np.zeros_like(beats[0])])
    together = decompose(batch[None])[0]
    for beat, modes in zip(batch, together, strict=True):
        np.testing.assert_allclose(modes, decompose(beat), atol=1e-4 * np.abs(beat).max())
    assert not together[2].any()


@pytest.mark.parametrize("scale", [1e-15, 1e20])
def test_extreme_amplitudes(decompose, beats, scale):
    settings = {"tol": 0, "max_iter": 30}
    scaled = decompose(beats[0] * np.float32(scale), **settings)
    np.testing.assert_allclose(scaled / scale, decompose(beats[0], **settings), atol=1e-4)


def test_an_empty_batch(decompose):
    assert decompose(np.zeros((0, 3, 20), np.float32)).shape == (0, 3, 5, 20)


@pytest.mark.parametrize(
    ("signal", "settings", "cause"),
    [
        (np.zeros(9), {}, "leads, time"),
        (np.full((1, 9), np.nan), {}, "NaN"),
        (np.zeros((1, 9)), {"n_modes": 0}, "n_modes"),
        (np.zeros((1, 9)), {"alpha": -1}, "alpha"),
    ],
)
def test_bad_input_is_named(decompose, signal, settings, cause):
    with pytest.raises(UsageError, match=cause):
        decompose(signal, **settings)
