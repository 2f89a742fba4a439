import numpy as np
import pytest
from beat_shapes import J_POINT, QRS_ONSET, beat_train
from scipy.signal import resample_poly

from mi_dl.dsp.beats import SAMPLES_BEFORE
from mi_dl.dsp.st_levels import j_point_levels, st_beat, st_bounds

ST = np.array([0.0, 0.12, -0.2, 0.6])


def train(st=ST, **shape):
    return beat_train([-0.1] * len(st), st, np.add(st, 0.3), **shape)


def levels(signal, peaks, fs=1000):
    signal = resample_poly(signal, fs, 1000, axis=1)
    return j_point_levels(st_beat(signal, fs, peaks * fs / 1000))


@pytest.mark.parametrize("fs", [100, 128, 257, 500, 1000, 4000])
@pytest.mark.parametrize("period", [803, 1500])
def test_known_levels_at_any_sampling_and_heart_rate(fs, period):
    assert levels(*train(period=period), fs) == pytest.approx(ST, abs=0.015)


@pytest.mark.parametrize(
    "disturbance",
    [
        lambda time: 3 + 0.6 * time,
        lambda time: 0.5 * np.sin(2 * np.pi * 0.25 * time),
        # At this heart period the hum has the same phase in every beat, so the median keeps it.
        lambda time: 0.08 * np.sin(2 * np.pi * 50 * time),
        lambda time: np.random.default_rng(0).normal(0, 0.05, time.shape),
    ],
    ids=["drift", "breathing", "hum", "noise"],
)
def test_disturbances_do_not_move_the_levels(disturbance):
    signal, peaks = train(beats=11)
    signal += disturbance(np.arange(signal.shape[1]) / 1000)
    assert levels(signal, peaks) == pytest.approx(ST, abs=0.025)


@pytest.mark.parametrize("pairs", [5, 60])
def test_the_premature_beats_of_a_bigeminy_are_left_out(pairs):
    signal, peaks = train(beats=pairs, period=1800)
    time = np.arange(signal.shape[1])
    ectopic = peaks + 600
    for peak in ectopic:
        signal += -2 * np.exp(-(((time - peak) / 40) ** 2))
        signal += 0.8 * np.exp(-(((time - peak - 170) / 110) ** 2))
    # Without the first normal beat, the ectopic ones are the majority.
    assert levels(signal, np.sort([*peaks[1:], *ectopic])) == pytest.approx(ST, abs=0.015)


def test_a_steep_st_segment_is_not_taken_for_the_complex():
    corners = SAMPLES_BEFORE + np.array([QRS_ONSET, 0, 25, J_POINT, 130, 350])
    shapes = [[0, 1.2, 0.3, 0.9, 1.5, 0], [0, 0.8, 0.1, 0.6, 1.1, 0], [0, 0.3, -1, -0.4, -0.8, 0]]
    beat = np.array([np.interp(np.arange(651), corners, shape) for shape in shapes])
    assert st_bounds(beat) == pytest.approx(corners[[0, 3]], abs=15)
    assert j_point_levels(beat) == pytest.approx([0.9, 0.6, -0.4], abs=0.12)


def test_the_slurred_end_of_a_blocked_complex_is_not_taken_for_the_st_segment():
    corners = SAMPLES_BEFORE + np.array([-60, 0, 30, 110, 250, 380])
    shapes = [[0, -2, -1, 0.3, 0.5, 0], [0, 1.5, 0.7, -0.15, -0.3, 0]]
    beat = np.array([np.interp(np.arange(651), corners, shape) for shape in shapes])
    assert j_point_levels(beat) == pytest.approx([0.3, -0.15], abs=0.03)


def test_nothing_is_measured_without_a_whole_beat_or_a_complex():
    signal, peaks = train(beats=1)
    assert levels(signal, peaks) == pytest.approx(ST, abs=0.015)
    assert st_beat(signal[:, :700], 1000, peaks) is None
    assert st_beat(signal, 1000, np.empty(0)) is None
    assert levels(np.zeros_like(signal), peaks) is None
