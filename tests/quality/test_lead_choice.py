from dataclasses import replace

import numpy as np
import pytest
from st_patterns import twelve

from mi_dl.errors import RecordError, SignalQualityError
from mi_dl.quality.inspection import inspect_signal
from mi_dl.records.lead_sets import SETS, set_members, set_number, set_numbers, unseen_walls
from mi_dl.records.leads import STANDARD_LEADS, select_leads
from mi_dl.records.record import Record

LIMBS, CHEST = STANDARD_LEADS[:6], STANDARD_LEADS[6:]
NOISE = np.random.default_rng(1).normal(size=2500)


@pytest.fixture
def ecg(make_ecg):
    return make_ecg()


def choose(record):
    inspection = inspect_signal(record, STANDARD_LEADS, any_leads=True)
    assert len(inspection.peaks) >= 11
    return inspection.record


def test_each_set_has_its_number():
    members = np.array([set_members(number) for number in range(SETS)])
    assert set_numbers(members).tolist() == list(range(SETS))
    assert set_number(["I", "III", "V2"]) == set_number([*LIMBS, "V2"]) != set_number(["I", "V2"])
    assert unseen_walls(["I"]) == ["anterior", "inferior", "posterior"]


@pytest.mark.parametrize(
    ("given", "used"),
    [
        (STANDARD_LEADS, STANDARD_LEADS),
        (["I"], ("I",)),
        (["V5", "II"], ("II", "V5")),
        (["III", "I"], LIMBS),
        (CHEST, CHEST),
    ],
)
def test_what_is_there_is_used_without_a_word(ecg, given, used):
    chosen = choose(select_leads(ecg, given))
    assert (chosen.leads, chosen.warnings) == (used, ())


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda lead: 0 * lead, "flat"),
        (lambda lead: np.nan * lead, "flat or empty"),
        (lambda lead: 0.001 * NOISE, "flat"),
        (lambda lead: 0.3 * NOISE, "noise without beats"),
        (lambda lead: lead + 0.8 * NOISE, "nois"),
        (lambda lead: (lead.clip(min=-0.4) + 0.5).clip(max=0.52), "clipped"),
        (lambda lead: np.where(np.arange(2500) < 600, lead, 0), "for much of the recording"),
    ],
)
@pytest.mark.parametrize("lead", ["V3", "II"])
def test_a_bad_lead_is_left_out_and_a_limb_lead_derived_again(ecg, change, cause, lead):
    expected = ecg.signal.copy()
    row = STANDARD_LEADS.index(lead)
    ecg.signal[row] = change(ecg.signal[row])
    chosen = choose(ecg)
    (warning,) = chosen.warnings
    assert warning.startswith(f"Left out: lead {lead} is")
    assert cause in warning
    kept = expected if lead == "II" else np.delete(expected, row, axis=0)
    np.testing.assert_allclose(chosen.signal, kept, atol=0.003)


@pytest.mark.parametrize("size", [0, 0.5, 2])
def test_a_detached_arm_spoils_all_limb_leads_but_one(ecg, size):
    eight = ecg.signal[[0, 1, *range(6, 12)]]
    eight[0] = size * NOISE
    assert choose(replace(ecg, signal=twelve(eight))).leads == ("II", *CHEST)


def test_a_small_limb_lead_is_no_fault(ecg):
    eight = ecg.signal[[0, 1, *range(6, 12)]]
    eight[0] = eight[1] + 0.01 * NOISE
    assert choose(replace(ecg, signal=twelve(eight))).leads == STANDARD_LEADS


def test_an_export_that_fills_eleven_columns_with_zeros(ecg):
    ecg.signal[1:] = 0
    assert choose(ecg).leads == ("I",)


def test_no_usable_lead_is_still_refused(ecg):
    with pytest.raises(SignalQualityError, match="no lead is usable"):
        choose(replace(ecg, signal=0 * ecg.signal))
    ecg.signal[:6] = 0
    ecg.signal[6:] = 0.3 * np.random.default_rng(0).normal(size=(6, 2500))
    with pytest.raises(SignalQualityError):
        choose(ecg)
    with pytest.raises(RecordError, match="missing"):
        choose(replace(ecg, signal=ecg.signal[:1], leads=("X",)))


def test_an_electrode_that_swings_beyond_any_heart_costs_only_its_leads(ecg):
    eight = ecg.signal[[0, 1, *range(6, 12)]]
    eight[:2] += 60 * np.convolve(NOISE, np.hanning(40) / 4, "same")  # the right arm
    assert set(CHEST) <= set(choose(replace(ecg, signal=twelve(eight))).leads) < set(STANDARD_LEADS)


def test_an_irregular_heart_with_narrow_complexes_is_no_crackle():
    time = np.arange(2500) / 250
    beats = np.cumsum(np.resize([0.5, 0.8, 0.6, 0.9, 0.55], 14))
    since = (time - beats[:, None]) / 0.008
    lead = (-since * np.exp(-(since**2) / 2)).sum(axis=0) + 0.01 * NOISE
    assert choose(Record(lead[None], ("I",), 250)).leads == ("I",)
