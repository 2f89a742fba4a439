import runpy
from pathlib import Path

import beat_shapes as shapes
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mi_dl.dsp.delineation import MISSING, delineate, spline_transform

AMPLITUDES = [-0.2, -0.1, -0.3], [0.1, 0, -0.1], [0.4, 0.3, -0.4]


@pytest.mark.parametrize("level", [1, 3, 6])
def test_transform_has_the_papers_frequency_response_and_no_delay(level):
    w, time = 0.03, np.arange(2000)
    hole = 2 ** (level - 1)
    gain = (
        2 * np.sin(w * hole / 2) / hole * np.prod(np.cos(w * 2.0 ** np.arange(level - 1) / 2) ** 3)
    )
    (slope,) = spline_transform(np.sin(w * time), [level])
    np.testing.assert_allclose(
        slope[200:-200], gain * np.cos(w * (time[200:-200] - 0.5)), atol=1e-12
    )


@given(st.integers(750, 1400), st.floats(0.01, 100), st.integers(-20, 20))
def test_known_landmarks_are_found_at_any_rate_gain_and_peak_offset(period, gain, offset):
    signal, peaks = shapes.beat_train(*AMPLITUDES, beats=3, period=period)
    signal += np.random.default_rng(0).normal(0, 0.005, signal.shape)
    signal[0] *= gain
    for peak, waves in zip(peaks, delineate(signal, peaks + offset), strict=True):
        assert waves.qrs_onset - peak == pytest.approx(shapes.QRS_ONSET, abs=10)
        assert waves.j_point - peak == pytest.approx(shapes.J_POINT, abs=10)
        assert waves.lead_t_peaks - peak == pytest.approx(shapes.T_PEAK, abs=12)
        assert waves.t_end - peak == pytest.approx(shapes.T_END, abs=25)
        assert waves.p_peak - peak == pytest.approx(shapes.P_PEAK, abs=10)
        assert waves.p_onset < waves.p_peak < waves.p_end < waves.qrs_onset


def test_an_absent_p_wave_is_missing():
    beats = delineate(*shapes.beat_train(*AMPLITUDES, p=0))
    assert {waves.p_peak for waves in beats} == {MISSING}


def test_flat_and_noise_only_beats_are_not_delineated():
    peaks = np.arange(500, 9000, 800)
    assert delineate(np.ones((12, 10_000)), peaks) == [None] * len(peaks)
    noise = np.random.default_rng(0).normal(size=(12, 10_000))
    assert delineate(noise, peaks) == [None] * len(peaks)


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # raised by importing wfdb
@pytest.mark.slow
def test_agrees_with_the_cardiologists_of_ludb(real_data):
    benchmark = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "delineation.py"))
    headers = sorted((real_data / "ludb" / "data").glob("*.hea"))
    scored = [benchmark["errors"](path.with_suffix(""), benchmark["ours"]) for path in headers]
    for landmark in ("QRS onset", "QRS offset"):
        errors = np.concatenate([record[landmark] for record in scored])
        found = errors[abs(errors) <= 150]
        assert len(found) >= 0.99 * len(errors)
        assert abs(found.mean()) <= 10
        assert found.std() <= 15
    assert np.mean(abs(np.concatenate([record["T peak"] for record in scored])) <= 75) >= 0.95
