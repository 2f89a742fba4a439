from dataclasses import replace

import numpy as np
import pytest
from simulated_faults import (
    as_median_beat,
    on_paper,
    side_by_side,
    swap_columns,
    with_pulse,
    with_signal,
)
from st_patterns import add_st_elevation

from mi_dl.datasets.synthetic import simulate_record
from mi_dl.errors import SignalQualityError
from mi_dl.features.morphology import Morphology
from mi_dl.features.preprocessing import Preprocessing, prepare
from mi_dl.inference.st_rule import j_levels
from mi_dl.records.leads import FRANK_LEADS, STANDARD_LEADS, select_leads
from mi_dl.records.paper_layout import lay_out
from mi_dl.records.record import Record

WHOLE = select_leads(simulate_record("AMI", fs=250), STANDARD_LEADS)
TWELVE = Preprocessing(lowpass_hz=40, beats="median")
ANY = replace(TWELVE, any_leads=True)
FORMS = {
    "3x4": lambda record: on_paper(record, "3x4"),
    "3x4, zeros, a strip": lambda record: on_paper(record, "3x4", ["II"], 0),
    "3x4, three strips": lambda record: on_paper(record, "3x4", ["II", "V1", "V5"]),
    "6x2, zeros": lambda record: on_paper(record, "6x2", filling=0),
    "3x4 side by side": lambda record: lay_out(side_by_side(record, "3x4"), "3x4"),
    "median": as_median_beat,
    "short median": lambda record: as_median_beat(record, 0.3, 0.8),
}


def error_of(prepared, whole=WHOLE):
    """Against the whole record's median beat, as a share of it."""
    expected = prepare(whole, TWELVE).median_beat()
    return np.linalg.norm(prepared.median_beat() - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("settings", [TWELVE, ANY], ids=["twelve", "any"])
def test_the_beat_is_that_of_the_whole_record(form, settings):
    prepared = prepare(FORMS[form](WHOLE), settings)
    (warning,) = prepared.warnings
    assert warning.startswith("Median beat" if "median" in form else "Paper layout")
    assert error_of(prepared) < 0.12


def test_a_rhythm_strip_aligns_columns_whose_shapes_mislead():
    whole = select_leads(simulate_record("IMI", fs=250), STANDARD_LEADS)
    assert error_of(prepare(on_paper(whole, "3x4", ["II"]), TWELVE), whole) < 0.12


@pytest.mark.parametrize("interval", [0.42, 0.6, 1.3])
@pytest.mark.parametrize("form", ["3x4, zeros, a strip", "median"])
def test_at_any_heart_rate(form, interval, make_ecg):
    whole = make_ecg(interval=interval)
    assert error_of(prepare(FORMS[form](whole), TWELVE), whole) < 0.15


@pytest.mark.parametrize("form", FORMS)
def test_the_st_rule_reads_the_same_levels(form):
    injured = add_st_elevation(WHOLE, "anterior", 0.4)
    whole, part = (prepare(one, ANY).inspection for one in (injured, FORMS[form](injured)))
    expected = j_levels(whole.sound, whole.peaks)
    assert j_levels(part.sound, part.peaks) == pytest.approx(expected, abs=0.05)


def test_paper_serves_models_of_single_beats_and_features():
    prepared = prepare(on_paper(WHOLE, "6x2"), Preprocessing(leads=FRANK_LEADS))
    assert len(prepared.beats()) in (5, 6, 7)
    assert len(prepare(on_paper(WHOLE, "6x2"), Preprocessing()).features(Morphology()).values) > 3


def test_an_ectopic_beat_in_a_column_is_passed_over(make_ecg):
    whole = make_ecg(interval=1.1)
    paper = on_paper(whole, "3x4", ["II"])
    paper.signal[:, 1470:1530] *= -3
    assert error_of(prepare(paper, TWELVE), whole) < 0.15


def test_paper_with_a_pulse_swapped_columns_and_a_hole():
    paper = on_paper(swap_columns(WHOLE, "aVL", "aVF"), "3x4", ["II"])
    paper.signal[7, 1500:1520] = np.nan
    paper = with_pulse(paper, np.random.default_rng(0), "end")
    paper.signal[[0, *range(2, 9)], 2500:] = np.nan
    prepared = prepare(paper, TWELVE)
    assert [warning.partition(":")[0] for warning in prepared.warnings] == [
        "Paper layout",
        "Swapped columns",
    ]
    assert error_of(prepared) < 0.15


@pytest.mark.parametrize(("rows", "lost"), [([7], "lead V2 is"), ([9, 10, 11], "V4, V5, V6 are")])
def test_noise_on_paper_is_refused_or_left_out(rows, lost):
    signal = WHOLE.signal.copy()
    signal[rows] = np.random.default_rng(0).normal(0, 0.3, signal[rows].shape)
    paper = on_paper(with_signal(WHOLE, signal), "3x4")
    with pytest.raises(SignalQualityError, match=f"{lost} noise"):
        prepare(paper, TWELVE)
    assert len(prepare(paper, ANY).used_leads) == 12 - len(rows)


def test_paper_that_is_all_noise_is_refused():
    noise = with_signal(WHOLE, np.random.default_rng(0).normal(0, 0.3, WHOLE.signal.shape))
    with pytest.raises(SignalQualityError, match="no heartbeats"):
        prepare(on_paper(noise, "3x4", ["II"]), ANY)


def test_a_model_of_single_beats_refuses_a_median_beat():
    with pytest.raises(SignalQualityError, match=r"one median beat.*preprocess\.beats median"):
        prepare(as_median_beat(WHOLE), Preprocessing())


@pytest.mark.parametrize("leads", [STANDARD_LEADS, ("II",)], ids=len)
def test_a_scrap_of_noise_is_no_median_beat(leads):
    rng = np.random.default_rng(0)
    for _ in range(10):
        noise = rng.normal(0, 0.2, (len(leads), 600))
        tone = np.sin(np.arange(600) * rng.uniform(0.01, 0.4)) + 0.01 * noise
        for signal in (noise, 0.1 * noise.cumsum(axis=1), tone):
            with pytest.raises(SignalQualityError, match="no median beat"):
                prepare(Record(signal, leads, 500), ANY)


def test_a_scrap_of_a_strip_never_passes_in_silence():
    for start in range(0, 240, 20):
        try:
            said = prepare(with_signal(WHOLE, WHOLE.signal[:, start : start + 300]), ANY).warnings[
                0
            ]
        except SignalQualityError as error:
            said = str(error)
        assert "piece of a rhythm strip" in said or "no median beat" in said
