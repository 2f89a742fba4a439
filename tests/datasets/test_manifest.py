from contextlib import suppress

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mi_dl.datasets.manifest import read_manifest
from mi_dl.errors import DataError

ROWS = [
    ["file", "patient", "label", "site", "fold", "start"],
    ["a.npy", "Müller", "MI", "IMI", 1, 0.5],
    ["sub/b", "7", "healthy", "", 2, ""],
]
EXPECTED = [
    ("a.npy", "Müller", True, False, "IMI", 1, {"start": 0.5}),
    ("b", "7", False, True, None, 2, {}),
]


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub/b.hea").touch()
    np.save(tmp_path / "a.npy", np.arange(3000).reshape(1000, 3))
    return tmp_path


@pytest.fixture
def read(folder):
    def read(text, encoding="utf-8"):
        (folder / "manifest.csv").write_bytes(text.encode(encoding))
        return read_manifest(folder / "manifest.csv")

    return read


def summary(cohort):
    return [
        (
            e.path.name,
            e.patient,
            e.diagnosis.mi,
            e.diagnosis.healthy,
            e.diagnosis.site,
            e.fold,
            e.read_options,
        )
        for e in cohort.entries
    ]


def text_of(delimiter=",", newline="\n"):
    return "".join(delimiter.join(map(str, row)) + newline for row in ROWS)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (text_of(), "utf-8"),
        (text_of(), "utf-8-sig"),
        (text_of("\t", "\r\n"), "utf-16"),
        (text_of(";").replace("0.5", "0,5"), "cp1252"),
        (text_of(" , ", "\r"), "utf-8"),
        ("Our cohort, 2024\n\n" + text_of(newline="\n,,,,,\n") + "# checked\n", "utf-8"),
        (text_of().replace("file,patient,label", '"File Name",Patient_ID,LABEL'), "utf-8"),
        (text_of().replace("sub/b,7,", "sub\\b,7.0,").replace("IMI", "Inferior"), "utf-8"),
        (text_of(newline=",age\n").replace("start", "start (s)"), "utf-8"),
    ],
)
def test_as_people_save_it(text, encoding, read):
    assert summary(read(text, encoding)) == EXPECTED


def test_workbook(folder):
    book = openpyxl.Workbook()
    book.active.append(["notes come first"])
    sheet = book.create_sheet("cohort")
    for row in ROWS:
        sheet.append(row)
    book.save(folder / "manifest.xlsx")
    assert summary(read_manifest(folder / "manifest.xlsx")) == EXPECTED


@pytest.mark.parametrize("leads", ['"i,skip,V1"', "I;skip;V1", "I - v1"])
def test_a_row_says_how_its_file_is_read(leads, read):
    heading = "file,patient,label,fs,units,leads,start,duration\n"
    rows = "".join(f"a.npy,1,MI,100 Hz,µV,{leads},{start},2\n" for start in (0, 2))
    first, second = read(heading + rows).entries
    assert first.name != second.name
    assert first.digest() != second.digest()
    record = second.read()
    assert (record.leads, record.fs) == (("I", "V1"), 100)
    np.testing.assert_allclose(record.signal[1], np.arange(602, 1200, 3) / 1000, rtol=1e-6)


@pytest.mark.parametrize(
    ("label", "site", "expected"),
    [
        ("1.0", "", (True, False, None, ())),
        ("0", "n/a", (False, False, None, ())),
        ("No MI", "", (False, False, None, ())),
        ("NORM", "", (False, True, None, ())),
        ("asmi", "", (True, False, "ASMI", ("ASMI",))),
        ("mi", "AMI+infero-lateral", (True, False, None, ("AMI", "ILMI"))),
        ("ASMI+IMI", "", (True, False, None, ("ASMI", "IMI"))),
        ("STEMI", "", (True, False, None, ())),
        ("nstemi", "IMI", (True, False, "IMI", ("IMI",))),
    ],
)
def test_labels(label, site, expected, read):
    (entry,) = read(f"file,patient,label,site\na.npy,1,{label},{site}\n").entries
    assert (
        entry.diagnosis.mi,
        entry.diagnosis.healthy,
        entry.diagnosis.site,
        entry.diagnosis.sites,
    ) == expected


def test_age_and_sex_reach_the_record_and_the_groups_but_not_the_digest(read):
    heading, row = "file,patient,label,fs,units,leads", "a.npy,1,MI,100,uV,I II V1"
    (plain,) = read(f"{heading}\n{row}\n").entries
    (entry,) = read(f"{heading},Age (years),Gender\n{row},71.5,F\n").entries
    assert (entry.read().age, entry.read().sex) == (71.5, "female")
    assert entry.groups == {"sex": "female", "age": "65-79"}
    assert (entry.name, entry.digest()) == (plain.name, plain.digest())


@pytest.mark.parametrize(
    ("names", "cells", "warning"),
    [
        ("stage,sec", "2,3", None),
        ("age,sex", "n/a,", None),
        ("age", "60-69", "age is not used on 1 of the lines, such as '60-69' on line 2"),
        ("sex", "1", "Write female or male"),
        ("age,Age", "50,60", "several columns give the age"),
        ("age (months)", "18", None),
    ],
)
def test_odd_age_or_sex_is_no_reason_to_refuse(names, cells, warning, read):
    cohort = read(f"file,patient,label,{names}\na.npy,1,MI,{cells}\n")
    (entry,) = cohort.entries
    assert (entry.age, entry.sex, entry.groups) == (None, None, {})
    assert warning in cohort.notes[0] if warning else not cohort.notes


def test_rows_name_the_ecgs_of_a_stack(read, folder):
    stack = np.random.default_rng(0).normal(size=(3, 2, 400)).astype("f4")
    np.save(folder / "many.npy", stack)
    text = "file,patient,label,fs,units,leads\n"
    text += "".join(f"many.npy#{n},p{n},MI,100,mV,I II\n" for n in (2, 0))
    entries = read(text).entries
    assert [entry.name for entry in entries] == ["many.npy#2", "many.npy#0"]
    np.testing.assert_array_equal([entry.read().signal for entry in entries], stack[[2, 0]])

    before = [entry.digest() for entry in entries]
    stack[2, 1, 7] += 1
    np.save(folder / "many.npy", stack)
    assert [entry.digest() in before for entry in read(text).entries] == [False, True]
    with pytest.raises(DataError, match="on line 2 already"):
        read(text + "many.npy#02,p2,MI\n")


def test_a_missing_file_is_left_out_and_listed(read):
    cohort = read(text_of() + "gone.csv,8,MI\n")
    assert summary(cohort) == EXPECTED
    assert cohort.left_out == {"gone.csv": "file not found"}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("label", "lable", "line 1 .*'lable'. Did you mean 'label'"),
        ("start", "strat", "'strat'. Did you mean 'start'"),
        ("start", "start (ms)", r"unknown column 'start \(ms\)'"),
        ("label", "age", "no column 'label'"),
        ("fold", "path", "two columns for 'file'"),
        ("healthy", "helthy", "line 3: unknown label 'helthy'. Did you mean 'healthy'"),
        ("healthy", "-1", "unknown label '-1'"),
        ("healthy", "MI?", "unknown label"),
        ("healthy", "", "line 3: no label"),
        ("healthy,", "healthy,AMI", "means no MI"),
        ("IMI", "inferor", "line 2: unknown site 'inferor'. Did you mean 'inferior'"),
        (",MI,", ",AMI,", "differ"),
        (",1,", ",1.5,", "not a whole number"),
        ("0.5", "-2", "line 2: start is '-2'"),
        ("0.5", '"1,500"', "decimals or thousands"),
        ("0.5", "0,5", "line 2: 7 cells for 6 columns"),
        (",7,", ",Müller,", "in fold 1 on line 2 and in fold 2"),
        (",7,", ",MÜLLER,", "Spell one patient one way"),
        ("sub/b,", "a.npy,", "line 3: line 2 gives this file to patient 'Müller'"),
        ("2,\n", "2,\nsub/../sub/b.hea,7,healthy\n", "line 4: .* is on line 3 already"),
    ],
)
def test_mistakes_name_their_line(old, new, message, read):
    assert old in text_of()
    with pytest.raises(DataError, match=rf"manifest\.csv: .*{message}"):
        read(text_of().replace(old, new))


def test_nothing_to_read(read, folder):
    with pytest.raises(DataError, match="lists no recordings"):
        read("file,patient,label\n")
    with pytest.raises(DataError, match="relative to the manifest"):
        read("file,patient,label\nelsewhere/a.npy,1,MI\n")
    with pytest.raises(DataError, match="cannot read"):
        read_manifest(folder / "absent.csv")


def test_any_bytes_give_a_cohort_or_our_error(folder):
    content = text_of().encode()
    pieces = st.sampled_from([b"", b",", b"\n", b'"', b"\0", b"1e999", b"/", b".", b"x" * 5000])

    @given(st.integers(0, len(content)), st.integers(0, len(content)), pieces | st.binary())
    def check(start, count, new):
        (folder / "manifest.csv").write_bytes(content[:start] + new + content[start + count :])
        with suppress(DataError):
            assert read_manifest(folder / "manifest.csv").entries

    check()
