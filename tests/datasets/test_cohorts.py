import csv
import shutil
from collections import Counter

import numpy as np
import pytest
import wfdb
from hypothesis import given
from hypothesis import strategies as st

from mi_dl.datasets.loading import DataSettings, load_cohort
from mi_dl.datasets.ptb import parse_label
from mi_dl.datasets.synthetic import simulate_record
from mi_dl.errors import DataError

PTB_XL_HEADER = (
    "patient_id,age,sex,scp_codes,infarction_stadium1,strat_fold,filename_lr,filename_hr"
)
PTB_XL_CODES = [
    "{'NORM': 100.0, 'SR': 0.0}",
    "{'IMI': 15.0, 'LVH': 100.0}",
    "{'IMI': 100.0, 'ASMI': 50.0}",
    "{'ASMI': 0.0, 'INJAS': 100.0}",
    "{'CLBBB': 100.0}",
    "{'NORM': 80.0, 'LMI': 35.0}",
]


def load(root, **settings):
    return load_cohort(DataSettings(str(root), **settings))


def label(reason, acute="no", former="no"):
    return parse_label(
        [
            f"Reason for admission: {reason}",
            f"Acute infarction (localization): {acute}",
            f"Former infarction (localization): {former}",
        ]
    )


@pytest.mark.parametrize(
    ("fields", "mi", "site"),
    [
        (("Myocardial infarction", "infero-latera"), True, "ILMI"),
        (("Myocardial infarction", "infero-poster-lateral"), True, "IPLMI"),
        (("Myocardial infarction", "no", "anterior"), True, None),
        (("Healthy control",), False, None),
        (("n/a", "n/a", "n/a"), None, None),
        (("Cardiomyopathy",), None, None),
    ],
)
def test_ptb_labels(fields, mi, site):
    assert (label(*fields).mi, label(*fields).site) == (mi, site)


@given(st.lists(st.text()))
def test_other_comments_give_no_label(comments):
    assert parse_label(comments).mi is None


def test_the_published_counts_of_all_290_patients(real_data):
    with (real_data / "samples" / "ptb_patient_labels.csv").open() as stream:
        labels = [label(*row[1:]) for row in list(csv.reader(stream))[1:]]
    assert Counter(one.mi for one in labels) == {True: 148, False: 52, None: 90}
    sites = Counter(one.site for one in labels)
    expected = {"AMI": 17, "ALMI": 16, "ASMI": 27, "IMI": 30, "ILMI": 23, "IPLMI": 8}
    assert {site: sites[site] for site in expected} == expected


def test_a_partial_ptb_download_is_accounted_for(cohort, tmp_path):
    root = shutil.copytree(cohort, tmp_path / "ptb")
    shutil.rmtree(root / "patient001")
    header = next((root / "patient030").glob("*.hea"))
    header.write_text(header.read_text().replace("Healthy control", "Myocarditis"))
    account = load(root).account()
    assert "MI: 17 records of 17 patients" in account
    assert "controls: 11 records" in account
    assert "1 (not downloaded)" in account
    assert "1 (neither MI nor healthy: Myocarditis)" in account
    assert account.startswith("Synthetic")
    assert len(load(root, controls="all").entries) == 29


def test_simulated_records_are_real_wfdb_and_obey_einthoven(cohort):
    record = wfdb.rdrecord(str(cohort / "patient001" / "s0001_re"))
    np.testing.assert_allclose(record.p_signal.T, simulate_record("AMI", 8).signal, atol=3e-4)
    first, second, third = record.p_signal.T[:3]
    np.testing.assert_allclose(first + third, second, atol=1e-3)


@pytest.fixture
def ptb_xl(tmp_path):
    lines = [PTB_XL_HEADER]
    for number, codes in enumerate([*PTB_XL_CODES, PTB_XL_CODES[0]]):
        lines.append(f'{number}.0,300.0,1,"{codes}",,{number % 3 + 1},{number}_lr,{number}_hr')
    for name in [*(f"{number}_lr" for number in range(len(PTB_XL_CODES))), "1_hr"]:
        (tmp_path / f"{name}.hea").touch()
    (tmp_path / "ptbxl_database.csv").write_text("\n".join(lines))
    return tmp_path


def test_ptb_xl_labels(ptb_xl):
    cohort = load(ptb_xl)
    assert [
        (
            e.diagnosis.mi,
            e.diagnosis.healthy,
            e.diagnosis.site,
            e.diagnosis.sites,
            e.diagnosis.likelihood,
        )
        for e in cohort.entries
    ] == [
        (False, True, None, (), 1),
        (True, False, "IMI", ("IMI",), 0.15),
        (True, False, None, ("ASMI", "IMI"), 1),
        (True, False, None, ("ASMI",), 1),
        (False, False, None, (), 1),
        (True, False, "LMI", ("LMI",), 0.35),
    ]
    assert cohort.left_out == {"6_lr": "not downloaded at 100 Hz"}


def test_ptb_xl_controls_folds_and_rate(ptb_xl):
    assert "4_lr" in load(ptb_xl, controls="healthy").left_out
    assert [entry.name for entry in load(ptb_xl, folds=(1,)).entries] == ["0_lr", "3_lr"]
    assert [entry.name for entry in load(ptb_xl, rate=500).entries] == ["1_hr"]


@pytest.mark.parametrize(("old", "new"), [("'IMI': 15.0", "__import__"), ("1_lr", "../1_lr")])
def test_a_damaged_ptb_xl_table_names_the_line(ptb_xl, old, new):
    table = ptb_xl / "ptbxl_database.csv"
    table.write_text(table.read_text().replace(old, new))
    with pytest.raises(DataError, match="line 3"):
        load(ptb_xl)


@given(junk=st.binary(max_size=80), place=st.integers(0, 200))
def test_any_bytes_in_the_ptb_xl_table_give_a_cohort_or_our_error(tmp_path_factory, junk, place):
    root = tmp_path_factory.mktemp("table")
    (root / "a.hea").touch()
    table = f'{PTB_XL_HEADER}\n1,50,0,"{PTB_XL_CODES[1]}",,1,a,b\n'.encode()
    (root / "ptbxl_database.csv").write_bytes(table[:place] + junk + table[place:])
    try:
        outcome = load(root).entries[0].name
    except DataError as error:
        outcome = str(error)
    assert outcome == "a" or str(root) in outcome


def test_real_ptb_xl_has_365_six_site_records_in_fold_9(real_data):
    entries = load(real_data / "ptb-xl", folds=(9,)).entries
    assert sum(entry.diagnosis.site in DataSettings().site_names for entry in entries) == 365


def test_an_unknown_folder_says_what_is_expected(tmp_path):
    with pytest.raises(DataError, match=r"manifest\.csv"):
        load(tmp_path)
