import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from mvmd_signals import sharp_signals, simulated_beats
from vmdpy import VMD

from mi_dl.datasets.loading import DataSettings, load_cohort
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
    return simulated_beats()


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


def check_against_both_references(decompose, beat, exact):
    assert_within_a_thousandth_of_the_peak(decompose(beat, exact=exact), textbook_mvmd(beat), beat)
    lead = beat[:1, :650]
    expected = VMD(lead[0].astype(float), 2000, 0, 5, 0, 1, 1e-7)[0]
    assert_within_a_thousandth_of_the_peak(decompose(lead, exact=exact)[0], expected, lead)


@pytest.mark.parametrize("exact", [False, True])
def test_matches_vmdpy_and_the_complex_form(decompose, beats, exact):
    check_against_both_references(decompose, beats[0], exact)


def test_matches_them_on_real_beats(decompose, real_data):
    for header in sorted((real_data / "ptb").glob("*/*.hea"))[::12]:
        beat = prepare(read_record(header, duration=10), VCG).beats()[2]
        check_against_both_references(decompose, beat, exact=True)


def errors_of_the_fast_form(decompose, beats):
    differences = np.abs(decompose(beats) - mvmd(beats.astype(float)))
    return differences.max(axis=(1, 2, 3)) / np.abs(beats).max(axis=(1, 2))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ptb", "ptb-xl", "ptb-xl medians"])
def test_the_fast_form_is_within_a_thousandth_on_real_beats(real_data, kind):
    if kind == "ptb":
        entries = load_cohort(DataSettings(str(real_data / "ptb"))).entries
        beats = np.concatenate([prepare(entry.read(), VCG).beats()[:20] for entry in entries])
    else:
        entries = load_cohort(DataSettings(str(real_data / "ptb-xl"), folds=(1,))).entries[:80]
        records = [prepare(entry.read(), VCG.limited_to(100)) for entry in entries]
        beats = np.concatenate(
            [one.median_beat()[None] if "medians" in kind else one.beats() for one in records]
        )
    assert np.mean(errors_of_the_fast_form(mvmd, beats) <= 1e-3) >= 0.995


def test_modes_that_share_the_hum_only_for_a_while_are_noticed(real_data):
    entries = load_cohort(DataSettings(str(real_data / "ptb"))).entries
    beats = np.concatenate([prepare(entry.read(), VCG).beats()[:6] for entry in entries])
    hum = 0.1 * np.cos(2 * np.pi * 50 * np.arange(651) / 1000 + np.arange(3)[:, None])
    assert np.mean(errors_of_the_fast_form(mvmd, (beats + hum).astype(np.float32)) <= 1e-3) >= 0.98


def test_the_fast_form_is_the_default_for_a_float32_beat(decompose, beats):
    difference = np.abs(decompose(beats) - decompose(beats, exact=True)).max(axis=(1, 2, 3))
    assert (difference > 0).all()
    assert (difference < 1e-3).all()


def test_float64_stays_exact(decompose, beats):
    beat = beats[0].astype(float)
    np.testing.assert_allclose(decompose(beat), textbook_mvmd(beat), rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("length", "settings"),
    [
        (600, {}),
        (651, {"alpha": 9000}),
        (651, {"tau": 0.1}),
        (651, {"n_modes": 6}),
        (651, {"max_iter": 500}),
    ],
    ids=str,
)
def test_other_settings_take_the_exact_form(decompose, beats, length, settings):
    beat, settings = beats[0, :, :length], {"max_iter": 20} | settings
    np.testing.assert_array_equal(
        decompose(beat, **settings), decompose(beat, **settings, exact=True)
    )


def test_what_is_too_sharp_for_the_fast_form_is_done_exactly(decompose, beats):
    assert errors_of_the_fast_form(decompose, sharp_signals(beats[0])).max() < 2e-4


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
    # The faint beat converges long before the others, and the last is done twice.
    batch = np.stack([beats[0], 1e-3 * beats[1], 0 * beats[0], sharp_signals(beats[0])[1]])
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
        (np.zeros((1, 9)), {"exact": "no"}, "exact"),
    ],
)
def test_bad_input_is_named(decompose, signal, settings, cause):
    with pytest.raises(UsageError, match=cause):
        decompose(signal, **settings)
