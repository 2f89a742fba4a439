import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from mi_dl.dsp.arrays import group_maxima, moving, nearby
from mi_dl.dsp.beats import median_beat
from mi_dl.dsp.st_levels import without_baseline

VALUES = np.random.default_rng(0).normal(size=(40, 3, 60))


@pytest.mark.parametrize("length", [1, 2, 7, 25, 40])
def test_moving_sums_and_maxima(length):
    windows = sliding_window_view(VALUES, length, axis=-1)
    np.testing.assert_allclose(moving(np.add, VALUES, length), windows.sum(axis=-1))
    np.testing.assert_array_equal(moving(np.maximum, VALUES, length), windows.max(axis=-1))


def test_windows_move_inwards_at_the_ends():
    assert nearby(np.arange(4), 1).T.tolist() == [[0, 1, 2], [0, 1, 2], [1, 2, 3], [1, 2, 3]]
    assert nearby(np.arange(2), 3).T.tolist() == [[0, 1], [0, 1]]


def test_group_maxima():
    assert group_maxima(np.array([1.0, 3, 0, 2]), np.array([0, 0, 1, 4])).tolist() == [3, 3, 0, 2]


def test_the_median_of_any_number_of_beats():
    for count in range(1, len(VALUES)):
        np.testing.assert_allclose(median_beat(VALUES[:count]), np.median(VALUES[:count], axis=0))


def test_a_straight_baseline_is_taken_out_of_uneven_beats():
    peaks, offsets = np.array([100.0, 180, 310, 400]), np.arange(-20, 41)
    wave = np.sin(offsets / 5)
    beats = (wave + 2 + 0.01 * (peaks[:, None] + offsets))[:, None]
    np.testing.assert_allclose(
        without_baseline(beats, peaks, offsets, 10)[:, 0], [wave] * 4, atol=1e-5
    )
