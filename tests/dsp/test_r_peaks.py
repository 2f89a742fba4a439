import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mi_dl.dsp import detect_r_peaks
from mi_dl.errors import UsageError

BEATS = np.array([0.6, 1.43, 2.21, 3.07, 3.86, 4.71, 5.5, 6.33, 7.18, 7.97, 8.8])


def pulses(fs, offset=0.0, width=0.011, heights=1.0, beats=BEATS):
    time = np.arange(round(9.5 * fs)) / fs
    shapes = np.exp(-0.5 * ((time - beats[:, None] - offset) / width) ** 2)
    return np.broadcast_to(heights, beats.shape) @ shapes


def ecg(fs, **options):
    return pulses(fs, **options) + 0.3 * pulses(fs, 0.26, 0.045)


@given(
    fs=st.sampled_from([100, 250, 360, 500, 1000, 2000]),
    scale=st.sampled_from([-1000, -1, 1e-3, 1]),
    offset=st.floats(-5, 5),
)
def test_marks_lie_on_the_peaks_at_any_rate_sign_and_scale(fs, scale, offset):
    found = detect_r_peaks(scale * (ecg(fs) + offset), fs)
    np.testing.assert_allclose(found / fs, BEATS, atol=0.003 + 0.5 / fs)


def test_a_notched_complex_is_marked_on_the_same_notch_in_every_beat():
    alternating = 1 + 0.08 * (-1) ** np.arange(len(BEATS))
    signal = ecg(500, heights=alternating) + pulses(500, 0.045, heights=2 - alternating)
    assert np.ptp(detect_r_peaks(signal, 500) / 500 - BEATS) <= 0.006


def test_clean_leads_outvote_a_flat_and_a_noisy_one():
    noise = np.random.default_rng(0).normal(0, 0.4, 4750)
    signal = np.stack([np.zeros(4750), noise, ecg(500), -0.5 * ecg(500)])
    np.testing.assert_allclose(detect_r_peaks(signal, 500) / 500, BEATS, atol=0.012)


def test_search_back_finds_a_weak_beat_and_an_artefact_does_not_deafen():
    heights = np.ones(len(BEATS))
    heights[[1, 6]] = 12, 0.28
    assert len(detect_r_peaks(ecg(500, heights=heights), 500)) == len(BEATS)


@pytest.mark.parametrize("signal", [np.zeros(5000), np.full((3, 5000), 2.5), np.ones(3), []])
def test_nothing_is_found_in_nothing(signal):
    found = detect_r_peaks(signal, 500)
    assert found.shape == (0,)
    assert found.dtype.kind == "i"


@given(seed=st.integers(0, 1000), length=st.integers(130, 3000))
def test_marks_in_noise_are_ordered_and_inside(seed, length):
    found = detect_r_peaks(np.random.default_rng(seed).normal(size=length), 500)
    assert (np.diff(found) > 0).all()
    assert ((found >= 0) & (found < length)).all()


@pytest.mark.parametrize(
    ("signal", "fs", "cause"),
    [(np.zeros((5000, 2)), 500, "leads, time"), (np.zeros(99), 10, "fs"), ([np.nan], 500, "NaN")],
)
def test_bad_input_is_named(signal, fs, cause):
    with pytest.raises(UsageError, match=cause):
        detect_r_peaks(signal, fs)


def test_cardiologists_marks_in_ludb(real_data):
    from benchmarks.r_peaks import count_matches, f1_score

    hits, false, missed = count_matches(real_data / "ludb", detect_r_peaks)
    assert hits > 900
    assert f1_score(hits, false, missed) >= 0.997
