import beat_shapes as shapes
import numpy as np

from mi_dl.dsp.baseline import isoelectric_points, spline_baseline


def test_the_flattest_stretch_gives_the_level():
    signal = np.interp(np.arange(200), [0, 55, 75, 199], [3, 0.25, 0.25, 4])[None]
    centres, levels = isoelectric_points(signal, np.array([100]))
    assert abs(centres[0, 0] - 65) <= 0.5
    assert levels[0, 0] == 0.25


def test_spline_recovers_breathing_wander():
    signal, peaks = shapes.beat_train([-0.1], [0.2], [0.4], beats=14)
    wander = 0.5 * np.sin(2 * np.pi * 0.15 * np.arange(signal.shape[1]) / 1000)
    baseline = spline_baseline(signal + wander, peaks + shapes.QRS_ONSET)
    assert abs(baseline[0] - wander)[peaks[1] : peaks[-2]].max() < 0.02
    assert np.ptp(baseline[0, peaks[-1] :]) == 0


def test_one_beat_gives_a_level_baseline():
    signal, peaks = shapes.beat_train([-0.1], [0.2], [0.4], beats=1)
    np.testing.assert_allclose(spline_baseline(signal + 2, peaks + shapes.QRS_ONSET), 2)
