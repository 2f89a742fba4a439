import beat_shapes as shapes
import numpy as np

from mi_dl.features.morphology import Morphology

AMPLITUDES = [-0.3, -0.1], [0.2, -0.1], [0.6, -0.4]
LEADS = ["II", "V2"]


def test_amplitudes_are_recovered_under_baseline_wander():
    signal, peaks = shapes.beat_train(*AMPLITUDES, beats=12)
    signal += 0.4 * np.sin(2 * np.pi * 0.15 * np.arange(signal.shape[1]) / 1000)

    def worst_error(features):
        values = features.extract(signal, peaks, LEADS).values[1:-2]
        return abs(values - np.transpose(AMPLITUDES).ravel()).max()

    assert Morphology().names(LEADS)[3:] == ["V2_q_amplitude", "V2_st_deviation", "V2_t_amplitude"]
    assert worst_error(Morphology()) < 0.02
    assert worst_error(Morphology(spline_baseline=False)) > 0.1


def test_a_beat_that_cannot_be_delineated_is_left_out():
    signal, peaks = shapes.beat_train(*AMPLITUDES)
    signal[:, peaks[3] - 300 : peaks[3] + 400] = 0
    rows = Morphology().extract(signal, peaks, LEADS)
    np.testing.assert_array_equal(rows.peaks, np.delete(peaks, 3))
    assert len(rows.values) == 7
