"""Label tables that go wrong, and those of other data sets. Only their signals are simulated."""

import json
import re
import shlex
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import wfdb
from own_labels import read_table, rows_of, write_table
from small_runs import as_released, metrics, train

import mi_dl
from mi_dl.cli.arguments import parse_arguments
from mi_dl.cli.main import main
from mi_dl.config.loading import load_config
from mi_dl.datasets.arrays import cohort_of_arrays
from mi_dl.datasets.diagnoses import read_diagnosis
from mi_dl.datasets.loading import DataSettings, load_cohort
from mi_dl.datasets.synthetic import simulate_record
from mi_dl.errors import DataError, UsageError
from mi_dl.records.leads import STANDARD_LEADS

PRESET = "morphology-paper"
SETS = ["train", "Train", "training", "val", "TEST"]


def table_with(cohort, folder, **columns):
    """Each column is a function of the row's number."""
    rows = (row | {k: of(n) for k, of in columns.items()} for n, row in enumerate(rows_of(cohort)))
    return write_table(folder / "table.csv", rows)


def prepared(table, **options):
    data = mi_dl.BeatDataModule.from_config(PRESET, {"data.root": table, **options})
    return data.stage_data.prepared


def held_out(own):
    return [own.records_of(1, role).tolist() for role in (1, 2)]


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"split": lambda n: SETS[n % 5]}, {}),
        ({"Data set": lambda n: SETS[n % 5]}, {}),
        ({"strat_fold": lambda n: n % 5 + 1}, {}),
        ({"block": lambda n: n % 5}, {"data.columns.fold": "block"}),
    ],
)
def test_a_split_that_the_table_gives_is_used(cohort, tmp_path, columns, options):
    own = prepared(table_with(cohort, tmp_path, **columns), **options)
    assert held_out(own) == [list(range(3, 30, 5)), list(range(4, 30, 5))]
    assert own.notes == ()


def test_validation_is_drawn_from_train_where_the_table_names_none(cohort, tmp_path):
    table = table_with(cohort, tmp_path, split=lambda n: "test" if n % 5 == 4 else "train")
    validation, test = held_out(prepared(table))
    assert test == list(range(4, 30, 5))
    assert len(validation) == 3


@pytest.mark.parametrize(
    ("columns", "options", "note"),
    [
        ({"is_test": lambda n: n % 2}, {}, "'is_test' may be a split, and is not used"),
        ({"fold": lambda n: n % 3, "split": lambda n: SETS[n % 5]}, {}, "goes by 'fold'"),
        ({"split": lambda n: SETS[n % 5]}, {"split.by": "patient"}, "may be trained on"),
        ({"label": lambda n: "AMI" if n < 18 else 0}, {}, "anterior infarct, not an acute one"),
        ({"patient": lambda n: f"{10**14 + n}000"}, {}, "zeros after the 15th digit"),
    ],
)
def test_what_may_be_misread_is_said(cohort, tmp_path, caplog, columns, options, note):
    (said,) = prepared(table_with(cohort, tmp_path, **columns), **options).notes
    assert note in said
    assert said in caplog.text


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"split": lambda n: n % 3}, r"line 2: the split is '0'.*--data\.columns\.fold"),
        ({"split": lambda n: SETS[n % 5] * (n != 7)}, "line 9: no split is given"),
        ({"split": lambda n: SETS[n % 5], "patient": lambda n: n // 5}, "train set on line 4"),
        ({"split": lambda n: SETS[n % 4]}, r"--split\.test_fraction 0"),
        ({"patient": lambda n: f"2.0240{n // 3}E+11"}, "a spreadsheet has rounded"),
        ({"patient": lambda n: f"2,0240{n // 3}E+11"}, "a spreadsheet has rounded"),
        ({"patient": lambda n: "NaT" if n == 3 else n}, "line 5: 'NaT' names no patient"),
        ({"path": lambda n: n}, r"'file' and 'path'.*--data\.columns\.file"),
    ],
)
def test_what_would_spoil_the_split_is_refused(cohort, tmp_path, columns, message):
    with pytest.raises(DataError, match=message):
        prepared(table_with(cohort, tmp_path, **columns))


@pytest.mark.parametrize(
    ("label", "site"),
    [
        ("OMI", ""),
        ("-1", ""),
        ("2", ""),
        ("abnormal", ""),
        ("anormal", ""),
        ("1", "LAD"),
        ("1", "SMI"),
    ],
)
def test_no_hint_proposes_another_label(label, site):
    with pytest.raises(DataError, match="--target") as raised:
        read_diagnosis(label, site)
    assert "Did you mean" not in str(raised.value)


@pytest.mark.parametrize(
    "heading", ["filename,Patient_ID,LAD,IMI", "FileName,PatientAge,Beat,Gender"]
)
def test_missing_columns_are_named_without_a_false_hint(tmp_path, heading):
    (tmp_path / "t.csv").write_text(f"{heading}\na,1,1,1\n")
    with pytest.raises(DataError, match=r"no column .*'label'.*--data\.columns\.label") as raised:
        load_cohort(DataSettings(str(tmp_path / "t.csv")))
    assert "Did you mean" not in str(raised.value)


def test_a_data_set_further_down_is_named(cohort, tmp_path):
    shutil.copytree(cohort / "patient001", tmp_path / "files" / "ptbdb" / "patient001")
    with pytest.raises(DataError, match=re.escape(f"--data.root {tmp_path}/files/ptbdb")):
        load_cohort(DataSettings(str(tmp_path)))
    with pytest.raises(UsageError, match="for a table of your own"):
        load_cohort(DataSettings(str(cohort), fs=500))


def test_an_apostrophe_is_part_of_a_name_only_where_such_a_file_is(tmp_path):
    for name in ("'t Hooft.npy", "t Hooft.npy", "=b.npy"):
        np.save(tmp_path / name, np.zeros(3))
    (tmp_path / "manifest.csv").write_text("file,patient,label\n't Hooft.npy,1,1\n'=b.npy,2,0\n")
    now, before = (load_cohort(DataSettings(str(tmp_path), table_rules=n)) for n in (2, 1))
    assert [entry.path.name for entry in now.entries] == ["'t Hooft.npy", "=b.npy"]
    assert before.entries[0].name == "t Hooft.npy"
    assert "keeps its reading" in before.notes[0]


def test_a_stored_run_resumes_with_the_reading_that_it_began_with(cohort, tmp_path, caplog):
    columns = {"split": lambda n: SETS[n % 5], "patient": lambda n: f"2.0240{n // 2:02}E+11"}
    table = table_with(cohort, tmp_path, **columns)
    run = train(table, tmp_path / "run", PRESET, {"data.table_rules": 1})
    before = read_table(run / "split.csv"), metrics(run)["detection"]
    as_released(run, 3, heeds_copies=True)
    shutil.rmtree(run / "fold-1" / "localization")
    caplog.clear()
    train(table, run, PRESET, resume=True)
    assert (read_table(run / "split.csv"), metrics(run)["detection"]) == before
    assert all(text in caplog.text for text in ("keeps its own split", "keeps its reading"))
    with pytest.raises(DataError, match="has rounded"):
        mi_dl.train(run / "config.yaml", tmp_path / "new")


def test_evaluate_counts_the_warnings_about_the_signals(tmp_path, capsys):
    signals = np.array([simulate_record(fs=100, seed=n).signal[:12] for n in range(3)])
    signals[:2, 2] = signals[:2, 6]
    np.save(tmp_path / "ecgs.npy", signals)
    rows = ({"file": f"ecgs.npy#{n}", "patient": n, "label": n % 2} for n in range(3))
    options = ["--data.fs=100", "--data.units=mV", f"--data.leads={','.join(STANDARD_LEADS)}"]
    options += [f"--data.root={write_table(tmp_path / 't.csv', rows)}", f"--out={tmp_path}/out"]
    assert main(["evaluate", "resnet-robust", *options]) == 0
    assert re.search(r"Of the 3 scored, 2 records.*Einthoven", capsys.readouterr().out)

    np.save(tmp_path / "ecgs.npy", signals[[2, 2, 2]] * [[[1]], [[12]], [[13]]])
    assert main(["evaluate", "resnet-robust", *options, f"--out={tmp_path}/scaled"]) == 0
    (count,) = json.loads((tmp_path / "scaled" / "metrics.json").read_text())["signal_warnings"]
    assert (count["records"], count["example"][:17]) == (2, "Unusual amplitude")
    assert "Unusual amplitude" in capsys.readouterr().out
    assert count["kind"] in (tmp_path / "scaled" / "report.html").read_text()


def of_arrays(labels, patients):
    return cohort_of_arrays([simulate_record(seconds=1)] * 2, labels, patients, None, None)


def test_byte_strings_of_h5py_are_text(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["labels"], file["patients"] = ["IMI+ASMI", "healthy"], np.array([b"p1", b"p2"])
        first, second = of_arrays(file["labels"][:], file["patients"]).entries
    assert (first.patient, first.diagnosis.sites) == ("p1", ("IMI", "ASMI"))
    assert second.diagnosis.healthy


@pytest.mark.parametrize(
    ("patients", "message"),
    [
        ([1, float("nan")], "names no patient"),
        (pd.to_datetime(["2020-01-01", None]), "names no patient"),
        (np.array(["2020-01-01", "NaT"], "datetime64[D]"), "names no patient"),
        (pd.array([1, None], "Int64"), "names no patient"),
        (np.float32([1, 202401000001]), "float32 has rounded"),
    ],
)
def test_patients_that_would_be_merged_are_refused(patients, message):
    with pytest.raises(DataError, match=rf"patients\[1\].*{message}"):
        of_arrays([1, 0], patients)


def write_wfdb(path, record, leads=STANDARD_LEADS):
    path.parent.mkdir(parents=True, exist_ok=True)
    counts = np.rint(1000 * record.signal[[record.leads.index(lead) for lead in leads]]).astype(int)
    scale = {"fmt": ["16"] * 12, "adc_gain": [1000] * 12, "baseline": [0] * 12}
    wfdb.wrsamp(
        path.name, 500, ["mV"] * 12, list(leads), d_signal=counts.T, write_dir=path.parent, **scale
    )
    return counts


def acs_ecg(number, record, ill):
    header = Path(f"acs/row_data/{number:05}.hea")
    counts = write_wfdb(header.with_suffix(""), record)
    lines = [line.split() for line in header.read_text().splitlines()]
    for words, own in zip(lines[1:], counts, strict=True):
        words[5:7] = str(own.max()), str(own.min())
    header.write_text("\n".join(map(" ".join, lines)) + "\n")
    row = {"Patient_id": f"P{number}", "ecg_row_record": f"{number:05}.dat", "gender": number % 2}
    return row | {"age": 50, "STEMI": ill, "NSTEMI": 0, "OMI": ill, "AMI": ill}


def sph(number, record, ill):
    Path("sph/records").mkdir(parents=True, exist_ok=True)
    with h5py.File(f"sph/records/A{number:05}.h5", "w") as file:
        file["ecg"] = record.signal[:12].astype(np.float16)
    codes = "22;161+332" if ill else "1"
    return {"ECG_ID": f"A{number:05}", "AHA_Code": codes, "Patient_ID": f"S{number}", "Sex": "M"}


def mimic(number, record, ill):
    path = f"files/p{number}/s{number}/{number}"
    write_wfdb(
        Path("mimic", path), record, (*STANDARD_LEADS[:4], "aVF", "aVL", *STANDARD_LEADS[6:])
    )
    return {"subject_id": number, "study_id": number, "file_name": number, "path": path, "omi": ill}


@pytest.mark.parametrize("write", [acs_ecg, sph, mimic])
def test_the_manuals_recipe_reads_a_mock_of_the_data_set(write, tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "own-labels.md").read_text().replace("\\\n", "")
    folder = write.__name__.partition("_")[0]
    (line,) = re.findall(rf"^mi-dl (train .*--data\.root {folder}/.*)", page, re.M)
    arguments = parse_arguments(shlex.split(line))
    monkeypatch.chdir(tmp_path)
    records = [simulate_record("IMI" if n % 2 else None, 10, 500, n) for n in range(8)]
    rows = [write(n, record, n % 2) for n, record in enumerate(records)]
    write_table(Path(load_config(arguments.config, arguments.settings).data.root), rows)
    data = mi_dl.BeatDataModule.from_config(arguments.config, arguments.settings)
    own = data.stage_data
    assert not any(note.error or note.warnings for note in own.prepared.rows.notes)
    marks = own.stage.target.kind.column_marks(own.labels.truth, data.classes)
    assert marks.max(axis=1).tolist() == [0, 1] * 4
    read = own.prepared.entries[3].read()
    np.testing.assert_allclose(
        read.signal[read.leads.index("aVL")], records[3].signal[4], atol=2e-3
    )
