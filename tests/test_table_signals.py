"""Real ECGs, saved as other data sets save theirs, through `mi-dl predict`."""

import json

import pytest

from mi_dl.cli.main import main
from mi_dl.records.leads import STANDARD_LEADS
from mi_dl.records.reader import read_record


@pytest.fixture
def predict(real_data, capsys):
    def run(name, options=""):
        main(["predict", str(real_data / "tables" / name), "--json", *options.split()])
        return json.loads(capsys.readouterr().out)

    return run


@pytest.mark.parametrize("name", ["00001.hea", "00001.dat"])
def test_a_header_with_extremes_for_checksums(name, predict):
    line = predict(f"acs-header-extremes/row_data/{name}")
    assert line["mi"]
    assert line["walls"]["inferior"] == max(line["walls"].values()) >= 0.5


@pytest.mark.parametrize("units", ["", "--units mV", "--units uV"])
def test_a_table_of_scaled_beats(units, predict):
    line = predict("heartbeat-table/beats.csv", f"--fs 125 --leads II {units}")
    assert "beats.csv: this is a table of single beats, one a row, scaled" in line["error"]


def test_a_resampled_file(predict, real_data):
    record = read_record(real_data / "tables/resampled.mat", leads=STANDARD_LEADS)
    assert (record.fs, record.signal.shape) == (100, (12, 1000))
    line = predict("resampled.mat", f"--leads {','.join(STANDARD_LEADS)}")
    assert line["leads"] == list(STANDARD_LEADS)
