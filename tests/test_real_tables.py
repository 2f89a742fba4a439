"""The label tables of tables/, each with the result that its README lists."""

import pytest
from own_labels import read_table
from small_runs import train_arguments

from mi_dl.cli.main import main
from mi_dl.datasets.loading import DataSettings, load_cohort


@pytest.mark.parametrize("name", ["manifest.csv", "strat-fold.csv"])
def test_the_given_split_is_used(real_data, tmp_path, name):
    table = real_data / "tables" / "split-column-ignored" / name
    assert main(train_arguments(table, tmp_path, "resnet")) == 0
    rows = read_table(tmp_path / "split.csv")
    own = [[row["patient"] for row in rows if row["role"] == r] for r in ("validation", "test")]
    assert own == [["p04", "p10"], ["p05", "p11"]]


@pytest.mark.parametrize(
    ("case", "said"),
    [
        ("spreadsheet-rounded-ids", ["a spreadsheet has rounded"]),
        ("label-table-wrong-column/one-hot.csv", ["no column 'label'", "--data.columns.label"]),
        ("label-table-wrong-column/diagnostics.csv", ["no column 'patient' or 'label'"]),
        ("label-table-wrong-column/record-list.csv", ["'file_name' and 'path'", "columns.file"]),
        ("data-one-folder-down/download", ["download/ptb-xl-1.0.1"]),
        ("none-usable-no-cause", ["12 such as", "whole numbers", "units"]),
    ],
)
def test_refusals(real_data, tmp_path, capsys, case, said):
    assert main(train_arguments(real_data / "tables" / case, tmp_path / "run", "resnet")) == 1
    printed = capsys.readouterr().err
    assert all(text in printed for text in said), printed
    assert "Did you mean" not in printed


@pytest.mark.parametrize(
    ("case", "said"),
    [
        ("acute-labels", ["AMI is taken as an anterior infarct"]),
        ("evaluate-hides-warnings", ["Of the 12 scored, 11 records", "Einthoven"]),
    ],
)
def test_notes_of_evaluate(real_data, tmp_path, capsys, case, said):
    options = [f"--data.root={real_data / 'tables' / case}", f"--out={tmp_path}"]
    assert main(["evaluate", "resnet-robust", *options]) == 0
    printed = capsys.readouterr().out
    assert all(text in printed for text in said), printed


def test_stemi_is_an_mi_without_a_site(real_data):
    cohort = load_cohort(DataSettings(str(real_data / "tables" / "acute-labels" / "stemi.csv")))
    assert cohort.entries[0].diagnosis[:3] == (True, None, ())
