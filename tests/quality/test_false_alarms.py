"""Sound recordings that look like faults, each beside the fault that it looks like."""

from dataclasses import replace

import numpy as np
import pytest
from simulated_faults import on_paper, with_signal

from mi_dl.datasets.synthetic import simulate_record
from mi_dl.errors import SignalQualityError
from mi_dl.quality.copies import SignalCopies
from mi_dl.quality.findings import Notice
from mi_dl.quality.inspection import inspect_signal
from mi_dl.quality.likeness import measure_likeness
from mi_dl.records.leads import STANDARD_LEADS, select_leads
from mi_dl.records.reader import read_record
from mi_dl.records.record import Record

WHOLE = select_leads(simulate_record(fs=250), STANDARD_LEADS)
TIME = np.arange(3600) / 360
NOISE = np.random.default_rng(0).normal(0, 0.01, 3600)


def kinds(record):
    found = inspect_signal(record, STANDARD_LEADS, any_leads=True).findings
    return {finding.kind for finding in found} - {Notice.PAPER}


def blanked(record, rows, samples):
    signal = record.signal.copy()
    signal[rows, samples] = np.nan
    return with_signal(record, signal)


@pytest.mark.parametrize("record", [WHOLE, on_paper(WHOLE, "3x4", ["II"])], ids=["strip", "paper"])
@pytest.mark.parametrize("samples", [1, 2, 8])
def test_a_trace_that_starts_late_or_ends_early_has_no_gap(record, samples):
    ragged = blanked(blanked(record, [0, 1], slice(samples)), [1, 11], slice(-samples, None))
    assert kinds(ragged) == set()
    assert kinds(blanked(ragged, 1, slice(900, 902))) == {Notice.SHORT_GAPS}


def test_a_trace_that_starts_much_later_has_one():
    assert kinds(blanked(WHOLE, 7, slice(100))) == {Notice.GAPS}


@pytest.mark.parametrize("offset", np.linspace(0, 0.02, 5))
def test_the_pixels_of_a_small_wave_are_no_clipping(offset):
    signal = WHOLE.signal.copy()
    wave = np.convolve(signal[11], np.hanning(25), "same")
    wave = 0.15 * wave / np.abs(wave).max() + offset
    signal[11] = (wave / 0.025).round() * 0.025
    assert Notice.CLIPPING not in kinds(with_signal(WHOLE, signal))


def test_a_scan_that_is_cut_off_is_clipped():
    signal = WHOLE.signal.copy()
    signal[9] = (signal[9] / 0.025).round().clip(max=20 * signal[9].max()) * 0.025
    assert Notice.CLIPPING in kinds(with_signal(WHOLE, signal))


def test_on_paper_the_law_is_judged_within_each_column():
    paper = on_paper(WHOLE, "3x4", ["II"])
    other_beats = paper.signal.copy()
    other_beats[:, 625:1250] *= 2.5
    assert Notice.LIMB_LAW not in kinds(with_signal(paper, other_beats))
    paper.signal[2] *= 5
    assert Notice.LIMB_LAW in kinds(paper)


def train(times, milliseconds, millivolts):
    since = 1000 * (TIME - np.asarray(times)[:, None])
    return sum(np.interp(own, milliseconds, millivolts) for own in since)


def paced(times):
    """Down at once, and back only after more than 100 ms."""
    return train(times, [-20, 15, 125, 200, 380, 480], [0, -0.9, -1, 0, 0.3, 0])


def beats_of(lead):
    record = Record((lead + NOISE)[None], ("V1",), 360, fs_stated=True)
    return inspect_signal(record, ["V1"]).peaks / 360


def test_wide_paced_complexes_are_heartbeats():
    times = 0.5 + 0.83 * np.arange(11)
    np.testing.assert_allclose(beats_of(paced(times)), times, atol=0.06)


@pytest.mark.parametrize(
    "wave", [TIME % 1 < 0.15, TIME % 1 < 0.25, TIME % 1], ids=["short", "long", "ramp"]
)
def test_a_step_that_comes_back_by_an_edge_or_a_ramp_is_no_complex(wave):
    copies = SignalCopies((wave + NOISE)[None].astype(np.float32), 360)
    assert not measure_likeness(copies, 360.0 * np.arange(1, 9)).returns.any()


def mixed(times):
    """Paced, natural, fused and ectopic beats in turn."""
    return (
        train(times[0::4], [-40, -10, 30, 60], [0, -1, -0.9, 0])
        + train(times[1::4], [-20, 0, 20], [0, 1, 0])
        + train(times[2::4], [-60, -30, 0, 30, 60], [0, 0.8, -0.3, 0.8, 0])
        + train(times[3::4], [-70, -45, 45, 70], [0, 1.2, 1.25, 0])
    )


def test_beats_of_several_shapes_are_heartbeats_if_their_rhythm_is_steady():
    assert len(beats_of(mixed(0.4 + 0.8 * np.arange(12)))) == 12
    with pytest.raises(SignalQualityError, match="no heartbeats"):
        beats_of(mixed(np.cumsum(np.resize([0.45, 1.2, 0.7], 12))))


def test_real_scans(real_data):
    false = {Notice.SHORT_GAPS, Notice.CLIPPING, Notice.LIMB_LAW}
    for number in (1, 37, 387, 935, 1067, 1083, 1247, 1271):
        assert not kinds(read_record(real_data / f"multan/ecg{number:04}.hea")) & false


def test_a_real_pacemaker(real_data):
    record = select_leads(read_record(real_data / "ambulatory/217.hea", duration=200), ["V1"])
    for window in np.split(record.signal, 20, axis=1):
        assert len(inspect_signal(replace(record, signal=window), ["V1"]).peaks) >= 10
