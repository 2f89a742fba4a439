import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

from mi_dl.dsp.beats import cut_beats, median_beat, whole_beats
from mi_dl.dsp.filters import filter_and_resample, resampled_rate
from mi_dl.dsp.vcg import KORS_LEADS, kors_transform
from mi_dl.errors import UsageError


def test_gain_is_that_of_butterworth_forwards_and_backwards():
    signal = np.random.default_rng(0).normal(size=(2, 110_000))
    sections = np.vstack(
        [
            scipy.signal.butter(2, 0.5, "highpass", fs=1000, output="sos"),
            scipy.signal.butter(8, 40, "lowpass", fs=1000, output="sos"),
        ]
    )
    expected = scipy.signal.sosfiltfilt(sections, signal)[:, 5000:-5000]
    filtered = filter_and_resample(signal, 1000, 1000, 0.5, 40)[:, 5000:-5000]
    np.testing.assert_allclose(filtered, expected, atol=5e-3)


@pytest.mark.parametrize("fs", [100, 128, 257, 360, 499.7, 1000 / 3, 977.1234, 2000])
def test_a_sine_is_the_same_sine_after_resampling(fs):
    def wave(time):
        return 0.3 + np.sin(2 * np.pi * 11 * time + 0.4)

    result = filter_and_resample(wave(np.arange(int(6 * fs)) / fs), fs, 1000)
    assert resampled_rate(fs, 1000) == pytest.approx(1000, abs=0.01)
    assert len(result) == pytest.approx(6000, abs=1000 / fs + 1)
    expected = wave(np.arange(len(result)) / resampled_rate(fs, 1000))
    np.testing.assert_allclose(result[250:-250], expected[250:-250], atol=5e-3)


def test_downsampling_does_not_alias():
    tone = np.sin(2 * np.pi * 800 * np.arange(8000) / 2000)
    assert np.abs(filter_and_resample(tone, 2000, 1000)[200:-200]).max() < 1e-3


@given(length=st.integers(1, 700), level=st.floats(-50, 50), fs=st.sampled_from([100, 360, 1000]))
def test_a_constant_passes_the_low_pass_and_not_the_high_pass(length, level, fs):
    signal = np.full(length, level)
    np.testing.assert_allclose(filter_and_resample(signal, fs, 1000, None, 40), level, atol=1e-3)
    np.testing.assert_allclose(filter_and_resample(signal, fs, 1000, 0.5), 0, atol=1e-3)


@pytest.mark.parametrize("fs", [0, -1, np.nan])
def test_a_bad_rate_is_named(fs):
    with pytest.raises(UsageError, match=str(fs)):
        filter_and_resample(np.zeros(10), fs, 1000)


def test_a_beat_is_250_before_the_peak_and_400_after():
    ramp = np.arange(2000.0)[None]
    peaks = whole_beats(np.array([249, 250, 1599, 1600]), 2000)
    beats = cut_beats(ramp, peaks)
    assert beats[:, 0, [0, 250, 650]].tolist() == [[0, 250, 650], [1349, 1599, 1999]]


@pytest.mark.parametrize("count", [1, 2, 7, 10])
def test_median_beat_matches_numpy(count):
    beats = np.random.default_rng(count).normal(size=(count, 3, 651))
    np.testing.assert_allclose(median_beat(beats), np.median(beats, axis=0))


def test_kors_estimates_the_measured_frank_leads(real_data):
    from mi_dl.records.leads import select_leads
    from mi_dl.records.reader import read_record

    correlations = []
    for header in sorted((real_data / "ptb").glob("*/*.hea"))[::3]:
        record = read_record(header, duration=10)
        if "X" in record.leads:
            standard = select_leads(record, KORS_LEADS).signal
            pair = [kors_transform(standard), select_leads(record, "XYZ").signal]
            matrix = np.corrcoef(filter_and_resample(np.vstack(pair), 1000, 1000, 0.5))
            correlations.append(np.diagonal(matrix, 3))
    assert (np.median(correlations, axis=0) > 0.9).all()
