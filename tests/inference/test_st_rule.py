import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from st_patterns import COURSES, WALLS, add_st_elevation

from benchmarks.j_points import MACHINE_FILES, compare_with_machine, fires, healthy_records
from mi_dl.dsp.r_peaks import locate_r_peaks
from mi_dl.inference.st_rule import elevated_leads, j_levels
from mi_dl.records.leads import STANDARD_LEADS, select_leads
from mi_dl.records.reader import read_record

FACING = {"anterior": {"V3", "V4"}, "inferior": {"II", "III", "aVF"}, "lateral": {"I"}}


def st_elevation(record, peaks):
    return elevated_leads(j_levels(record, peaks) or {}, record.age, record.sex)


def with_peaks(record):
    return record, locate_r_peaks(record.signal, record.fs)


@pytest.mark.parametrize(
    ("age", "sex", "least"),
    [
        (25, "female", 0.15),
        (None, "female", 0.15),
        (40, "male", 0.2),
        (39.9, "male", 0.25),
        (None, "male", 0.25),
        (70, None, 0.2),
        (30, None, 0.25),
        (None, None, 0.25),
    ],
)
def test_the_cut_off_in_v2_and_v3(age, sex, least):
    assert elevated_leads({"V2": least, "V3": least}, age, sex) == ["V2", "V3"]
    assert elevated_leads({"V2": least - 0.001, "V3": 1}, age, sex) == []
    assert elevated_leads({"V2": 1, "V3": least - 0.001}, age, sex) == []


@pytest.mark.parametrize(
    ("raised", "named"),
    [
        ("aVL I", "I aVL"),
        ("aVF III V1", "III aVF"),
        ("II aVF V5 V6", "II aVF V5 V6"),
        ("I II", "I II"),
        ("V4 V6", ""),
        ("aVR V1 aVL III", ""),
        ("I V6", ""),
    ],
)
def test_only_neighbours_count(raised, named):
    levels = {lead: 0.1 if lead in raised.split() else 0.099 for lead in STANDARD_LEADS}
    assert elevated_leads(levels, None, None) == named.split()


@pytest.mark.parametrize("fs", [100.0, 500.0])
@pytest.mark.parametrize("shape", COURSES)
@pytest.mark.parametrize("wall", WALLS)
def test_added_patterns_are_measured_and_named(make_ecg, wall, shape, fs):
    plain = make_ecg(fs=fs, interval=0.813)
    before = j_levels(*with_peaks(plain))
    assert st_elevation(*with_peaks(plain)) == []
    for seed, millivolts in enumerate([0.4, 1.0]):
        record, peaks = with_peaks(add_st_elevation(plain, wall, millivolts, seed, shape))
        assert record.signal[2] == pytest.approx(record.signal[1] - record.signal[0], abs=2e-3)
        added = [level - before[lead] for lead, level in j_levels(record, peaks).items()]
        named = set(st_elevation(record, peaks))
        if wall == "posterior":
            assert min(added[6:9]) == pytest.approx(-millivolts, rel=0.2)
            assert named.isdisjoint(["V1", "V2", "V3", "V4"])
        else:
            assert max(added) == pytest.approx(millivolts, rel=0.2)
            assert named >= FACING[wall]


def test_age_and_sex_come_from_the_record(make_ecg):
    record, peaks = with_peaks(add_st_elevation(make_ecg(), "anterior", 0.3))
    record = select_leads(record, ["V2", "V3"])
    assert st_elevation(record, peaks) == []
    assert st_elevation(replace(record, sex="female"), peaks) == ["V2", "V3"]


def test_any_leads_in_any_order(make_ecg):
    record, peaks = with_peaks(add_st_elevation(make_ecg(), "inferior", 0.4))
    assert st_elevation(select_leads(record, ["V2", "III", "II"]), peaks) == ["II", "III", "aVF"]
    alone = select_leads(record, ["II"])
    assert j_levels(alone, peaks) == pytest.approx({"II": j_levels(record, peaks)["II"]}, abs=0.03)
    assert st_elevation(alone, peaks) == []
    frank = select_leads(record, ["X", "Y", "Z"])
    assert j_levels(frank, peaks) is None
    assert st_elevation(frank, peaks) == []


def test_the_rule_needs_numpy_alone():
    code = (
        "import sys, mi_dl.inference.st_rule; sys.exit(bool({'scipy', 'numba'} & {*sys.modules}))"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("case", "named", "spared"),
    [
        ("normal", "", " ".join(STANDARD_LEADS)),
        ("st-elevation-anterior", "V1 V2 V3 V4", "II III aVF aVR V6"),
        ("st-elevation-lateral", "I aVL V5 V6", "II III aVF aVR V1 V2 V3"),
    ],
)
def test_simulated_cases(real_data, case, named, spared):
    record = read_record(real_data / "cases" / f"{case}.csv", fs=100, units="mV")
    found = set(st_elevation(*with_peaks(record)))
    assert found.issuperset(named.split())
    assert found.isdisjoint(spared.split())


@pytest.mark.parametrize("name", MACHINE_FILES)
def test_levels_agree_with_the_machines_own(real_data, name):
    differences, ours, theirs = compare_with_machine(real_data / "vendors" / name)
    is_infarct = name == "philips-1.03.XML"
    assert np.abs(differences).max() < (0.09 if is_infarct else 0.04)
    assert ours == theirs == (["II", "III", "aVF"] if is_infarct else [])


@pytest.mark.slow
def test_healthy_ecgs_rarely_meet_the_rule_until_elevation_is_added(real_data):
    records = healthy_records(real_data, 300)
    assert np.mean([fires(record) for record in records]) <= 0.03
    for wall in FACING:
        raised = [add_st_elevation(r, wall, 0.4, seed) for seed, r in enumerate(records[:30])]
        assert np.mean([fires(record) for record in raised]) >= 0.95
