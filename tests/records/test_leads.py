from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from mi_dl.errors import RecordError
from mi_dl.records.lead_spelling import canonical_lead
from mi_dl.records.leads import FRANK_LEADS, STANDARD_LEADS, can_provide, select_leads
from mi_dl.records.reader import read_record
from mi_dl.records.record import Record

SPELLINGS = {
    "I": [
        "i",
        "DI",
        "D1",
        "Lead I",
        "lead_I",
        "MDC_ECG_LEAD_I",
        "'i'",
        "I (mV)",
        "\u2160",
        "リードI",
        "I导联",
    ],
    "II": ["Lead II", "ECG II", "ECG-II", "EKG II", "ECG (II)", "II_uV", "dII", "LeadII"],
    "aVR": ["avr", "AVR", " aVR ", "ECG aVR", "aVR/mV"],
    "V1": ["v1", "ECG V1", "V 1", "ECG V1-Ref", "V1 [µV]", "V1 in mV"],
    "X": ["vx", "X", "Frank X", "Vx (V)"],
    None: ["-aVR", "V3R", "V7", "V", "ECG", "ECG1", "Lead 1", "C3", "MLII", "X (g)", "V1-V2", ""],
}


@pytest.mark.parametrize("lead", SPELLINGS)
def test_spellings(lead):
    assert {name: canonical_lead(name) for name in SPELLINGS[lead]} == dict.fromkeys(
        SPELLINGS[lead], lead
    )


@pytest.mark.parametrize("pair", list(combinations(range(6), 2)))
def test_limb_leads_follow_from_any_two(pair, ecg):
    two = replace(ecg, signal=ecg.signal[list(pair)], leads=tuple(ecg.leads[i] for i in pair))
    derived = select_leads(two, STANDARD_LEADS[:6])
    np.testing.assert_allclose(derived.signal, ecg.signal[:6], atol=0.002)
    assert not derived.warnings


def test_frank_leads_are_estimated_only_when_absent(ecg):
    estimated = select_leads(ecg, ["Y"])
    one, two, v1, v2, v3, v4, v5, v6 = ecg.signal[[0, 1, 6, 7, 8, 9, 10, 11]]
    y = -0.07 * one + 0.93 * two + 0.06 * (v1 + v4) - 0.02 * v2 - 0.05 * v3 - 0.17 * v5 + 0.13 * v6
    np.testing.assert_allclose(estimated.signal[0], y, atol=1e-5)
    assert "Kors" in estimated.warnings[0]

    both = replace(ecg, signal=ecg.signal[[*range(12), 0, 1, 2]], leads=ecg.leads + FRANK_LEADS)
    measured = select_leads(both, ["Z", "X"])
    np.testing.assert_array_equal(measured.signal, ecg.signal[[2, 0]])
    assert not measured.warnings


def test_missing_leads_are_named(ecg):
    few = select_leads(ecg, ["II", "V1"])
    with pytest.raises(RecordError, match="ecg: leads I, X are missing"):
        select_leads(few, ["I", "II", "X"])
    assert can_provide(few.leads, ["V1"])
    assert not can_provide(few.leads, ["I"])
    assert can_provide(["aVL", "aVF", *STANDARD_LEADS[6:]], STANDARD_LEADS + FRANK_LEADS)


def test_derived_limb_leads_match_recorded_ones(real_data):
    record = read_record(real_data / "ptb/patient001/s0010_re")
    derived = select_leads(select_leads(record, ["I", "II"]), STANDARD_LEADS[:6])
    np.testing.assert_allclose(derived.signal, record.signal[:6], atol=0.002)


def test_a_record_takes_the_names_that_files_use():
    signal = np.zeros((4, 10), np.float32)
    assert Record(signal, ["i", "avr", "ECG V1", "vx"], 500).leads == ("I", "aVR", "V1", "X")
    assert Record(signal, np.array(["ii", "Resp"]), 500).leads == ("II", "Resp")
