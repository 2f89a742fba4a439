import beat_shapes as shapes
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mi_dl.dsp.amplitudes import measure_beat
from mi_dl.dsp.beats import cut_beats
from mi_dl.errors import UsageError


@given(st.floats(-0.6, 0), st.floats(-0.2, 0.3), st.floats(0.5, 1), st.floats(-5, 5))
def test_amplitudes_are_measured_from_the_isoelectric_level(q, st_level, t, offset):
    expected = [q, -0.1], [st_level, 0], [t, -t]
    beat = cut_beats(*shapes.beat_train(*expected, beats=1))[0]
    measured = measure_beat(beat + offset)
    np.testing.assert_allclose([measured.q, measured.st, measured.t], expected, atol=0.015)
    np.testing.assert_allclose(measured.isoelectric, offset, atol=0.005)


def test_an_s_wave_is_no_q_wave_but_a_qs_complex_is():
    time = np.arange(651) - 250
    rs = np.interp(time, [-45, -25, 10, 50], [0, 0.2, -1, 0])
    qs = np.interp(time, [-45, 0, 50], [0, -1, 0])
    beat = np.stack([rs, qs]) + 0.3 * shapes.lobe(time, 270, 80)
    np.testing.assert_allclose(measure_beat(beat).q, [0, -1], atol=1e-6)


def test_a_flat_beat_has_no_measurements_and_a_wrong_shape_is_refused():
    assert measure_beat(np.zeros((12, 651))) is None
    with pytest.raises(UsageError, match=r"\(651, 12\)"):
        measure_beat(np.zeros((651, 12)))
