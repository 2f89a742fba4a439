import shutil
from collections import Counter

import pytest
from challenge_records import MI, NORMAL, write_challenge, write_challenge_record

from mi_dl.datasets.loading import DataSettings, load_cohort
from mi_dl.errors import DataError


def load(root, **settings):
    return load_cohort(DataSettings(str(root), **settings))


def entry_with(folder, name="E00001", **header):
    write_challenge_record(folder, name, **header)
    (entry,) = load(folder).entries
    return entry


@pytest.mark.parametrize(
    ("codes", "mi", "site", "sites", "healthy"),
    [
        (NORMAL, False, None, (), True),
        (f"{NORMAL},{NORMAL}", False, None, (), True),
        (f"{NORMAL},164934002", False, None, (), False),
        ("164861001", False, None, (), False),  # ischemia
        (f"{NORMAL}, {MI}", True, None, (), False),
        ("164867002", True, None, (), False),
        ("57054005", True, None, (), False),
        ("54329005", True, "AMI", ("AMI",), False),
        ("54329005,164867002", True, None, ("AMI",), False),
    ],
)
def test_labels(tmp_path, codes, mi, site, sites, healthy):
    entry = entry_with(tmp_path, codes=codes)
    assert (
        entry.diagnosis.mi,
        entry.diagnosis.site,
        entry.diagnosis.sites,
        entry.diagnosis.healthy,
    ) == (mi, site, sites, healthy)
    assert ("NORM" in entry.diagnosis.statements) == healthy


def test_statements_and_groups_are_those_of_ptb_xl(tmp_path):
    codes = "164909002,733534002,10370003,164873001,89792004,74390002,59118001"
    entry = entry_with(tmp_path / "challenge", codes=codes)
    assert entry.diagnosis.statements == ("59118001", "CLBBB", "LVH", "PACE", "RVH", "WPW")
    (tmp_path / "1.hea").touch()
    (tmp_path / "ptbxl_database.csv").write_text(
        "patient_id,age,sex,scp_codes,strat_fold,filename_lr\n"
        "1,63,1,\"{'CLBBB': 100, 'CRBBB': 100, 'LVH': 100, 'PACE': 100}\",1,1\n"
    )
    assert entry.groups == {**load(tmp_path).entries[0].groups, "hospital": "Georgia"}
    assert (entry.read().age, entry.read().sex) == (63, "female")


@pytest.mark.parametrize("age", ["NaN", "-1", "Unknown"])
def test_unknown_age_and_sex_form_no_group(tmp_path, age):
    assert entry_with(tmp_path, age=age, sex="NaN").groups == {"hospital": "Georgia"}


@pytest.mark.parametrize(
    ("name", "hospital"),
    [("JS10646", "Chapman-Shaoxing"), ("JS10647", "Ningbo"), ("Q0001", "CPSC-Extra")],
)
def test_the_name_tells_the_hospital(tmp_path, name, hospital):
    assert entry_with(tmp_path, name).groups["hospital"] == hospital


def test_every_layout_gives_the_same_records(tmp_path):
    whole = write_challenge(tmp_path / "whole", per_hospital=2)
    georgia = whole / "training" / "georgia"
    shutil.copytree(georgia / "g1", tmp_path / "old" / "WFDB_Ga")

    def seen(root):
        return [(entry.name, entry.patient, entry.digest()) for entry in load(root).entries]

    assert [name for name, *_ in seen(whole)] == ["E00001", "E00002", "Q0001", "Q0002"]
    assert seen(whole / "training") == seen(whole)
    for root in (georgia, georgia / "g1", tmp_path / "old"):
        assert seen(root) == seen(whole)[:2]


def test_what_is_left_out_says_why(tmp_path):
    reasons = {
        "S0001": "duplicate of PTB ",
        "HR00001": "duplicate of PTB-XL",
        "A0001": "not labelled for MI",
        "I0001": "Holter",
        "E00002": "not downloaded",
        "E00003": "no SNOMED code",
        "E00004": "E00004.hea",
    }
    for name in ("E00001", *reasons):
        write_challenge_record(tmp_path, name, "Unknown" if name == "E00003" else NORMAL)
    (tmp_path / "E00002.mat").unlink()
    (tmp_path / "E00004.hea").write_text("")
    write_challenge_record(tmp_path / "backup", "E00001")
    reasons["backup/E00001.hea"] = "duplicate of the record"
    cohort = load(tmp_path)
    assert [entry.name for entry in cohort.entries] == ["E00001"]
    assert cohort.left_out.keys() == reasons.keys()
    assert all(reasons[name] in why for name, why in cohort.left_out.items())


def test_a_folder_of_copies_points_to_the_original(tmp_path):
    write_challenge_record(tmp_path, "HR00001")
    with pytest.raises(DataError, match="use PTB-XL itself"):
        load(tmp_path)


def test_the_real_sample(real_data):
    cohort = load(real_data / "challenge")
    hospitals = Counter(entry.groups["hospital"] for entry in cohort.entries)
    assert hospitals == {"Chapman-Shaoxing": 504, "Ningbo": 30, "Georgia": 23, "CPSC-Extra": 15}
    assert sum(entry.diagnosis.mi for entry in cohort.entries) == 5
