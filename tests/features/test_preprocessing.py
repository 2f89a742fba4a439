from dataclasses import replace

import numpy as np
import pytest

from mi_dl.datasets.synthetic import simulate_record
from mi_dl.errors import UsageError
from mi_dl.features.preprocessing import Preprocessing, prepare
from mi_dl.records.leads import STANDARD_LEADS, select_leads

VCG = Preprocessing(leads=("vx", "vy", "vz"))


def test_a_record_without_frank_leads_gets_them_by_kors_with_a_warning():
    record = simulate_record()
    measured = prepare(record, VCG)
    estimated = prepare(select_leads(record, STANDARD_LEADS), VCG)
    assert not measured.warnings
    assert "Kors" in estimated.warnings[0]
    assert np.corrcoef(measured.median_beat().ravel(), estimated.median_beat().ravel())[0, 1] > 0.95
    forced = prepare(record, replace(VCG, frank="kors"))
    np.testing.assert_array_equal(forced.signal, estimated.signal)


def test_peak_normalisation_is_by_lead():
    signal = prepare(simulate_record(), replace(VCG, normalize="peak")).signal
    np.testing.assert_allclose(np.abs(signal).max(axis=1), 1)


@pytest.mark.parametrize("fs", [100, 257, 500])
def test_the_beat_does_not_depend_on_the_sampling_rate(fs):
    settings = Preprocessing().limited_to(100)
    slow, fast = (prepare(simulate_record("IMI", fs=rate), settings) for rate in (fs, 1000))
    assert np.abs(slow.peaks - fast.peaks).max() <= 1
    one_sample = np.abs(np.diff(fast.median_beat())).max()
    np.testing.assert_allclose(slow.median_beat(), fast.median_beat(), atol=one_sample)


def test_slow_records_bring_a_low_pass_and_fast_ones_do_not():
    assert Preprocessing().limited_to(100).lowpass_hz == 40
    assert Preprocessing(lowpass_hz=30).limited_to(100).lowpass_hz == 30
    assert Preprocessing().limited_to(500).lowpass_hz is None


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({"leads": ("aVX",)}, "aVX"), ({"leads": ("I", "i")}, "once"), ({"lowpass_hz": 0.1}, "rise")],
)
def test_bad_settings_are_named(settings, cause):
    with pytest.raises(UsageError, match=cause):
        Preprocessing(**settings)
