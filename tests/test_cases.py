"""Ordinary mistakes, from a file through `mi-dl predict`: on real ECGs, and on simulated ones."""

import csv
import json
import re
import shutil
from dataclasses import dataclass

import numpy as np
import pytest
import simulated_faults as faults
from st_patterns import add_st_elevation

from mi_dl.cli.main import main
from mi_dl.datasets.synthetic import simulate_record
from mi_dl.records.leads import STANDARD_LEADS, select_leads

CSV = "--fs 100 --units mV"
NAMES = f"--leads {','.join(STANDARD_LEADS)}"


@dataclass(frozen=True)
class Result:
    """`says` must be found in the warnings or the refusal; "^$" allows none."""

    mi: bool | None
    says: str = "^$"
    options: str = CSV


CASES = {
    "normal.csv": Result(False),
    "inverted.csv": Result(None, "polarity"),
    "gain-too-high.csv": Result(None, "amplitude"),
    "gain-too-low.csv": Result(None, "amplitude"),
    "paper-3x4-blank.csv": Result(False, "^Paper layout[^:]*:[^:]*$"),
    "paper-3x4-zero.csv": Result(False, "^Paper layout[^:]*:[^:]*$"),
    "paper-6x2-side-by-side.csv": Result(None, "not simultaneous.*--layout 6x2"),
    "paper-6x2-side-by-side.csv, settled": Result(False, "^Paper layout", f"{CSV} --layout 6x2"),
    "noisy-start.csv": Result(False, "^Noise: it drowns 3[^:]*$"),
    "single-missing-samples.csv": Result(False, "^Short gaps: lead V2 [^:]*bridged.$"),
    "detached-v6.csv": Result(False, "lead V6 is flat.*detached"),
    "calibration-pulse.csv": Result(False),
    "avl-avf-swapped.csv": Result(False, "aVL and aVF"),
}
REAL_CASES = CASES | {
    "title.txt": Result(False, options=f"--fs 100 --units uV {NAMES}"),
    "watch-decimal-comma.csv": Result(False, "Single lead: the prediction rests on I\\.", ""),
    "nul-padded-labels.edf": Result(True, options=""),
    "00001_medians.hea": Result(True, "^Median beat[^:]*:[^:]*$", ""),
    "watch-japanese.csv": Result(False, "^Single lead: the prediction rests on I\\.", ""),
    "cut-last-record.edf": Result(False, "^Not the stated length.* 10 s, but holds 9 s[^:]*$", ""),
    "zero-record-count.edf": Result(False, "^Not the stated length.* holds 10 s[^:]*$", ""),
    "many-title-rows.csv": Result(False, "^Few beats[^:]*:[^:]*$", "--fs 500 --units mV"),
    "empty-last-column.csv": Result(False, "Left out: lead V6", f"--fs 500 --units mV {NAMES}"),
}


@pytest.fixture
def predict(capsys):
    def run(path, options=""):
        main(["predict", str(path), "--json", *options.split()])
        return [json.loads(line) for line in capsys.readouterr().out.splitlines()]

    return run


def assert_result(line, result):
    assert re.search(result.says, line.get("error") or " ".join(line["warnings"])), line
    assert result.mi is None or line["mi"] == result.mi


def assert_st_elevation(line, wall):
    assert line["mi"]
    assert line["walls"][wall] == max(line["walls"].values()) >= 0.5
    assert set(line["st_elevation"]) >= ({"V2", "V3"} if wall == "anterior" else {"I", "aVL"})
    assert line["warnings"] == []


@pytest.mark.parametrize("case", REAL_CASES)
def test_a_real_case(case, predict, real_data):
    (line,) = predict(real_data / "cases" / case.partition(",")[0], REAL_CASES[case].options)
    assert_result(line, REAL_CASES[case])


@pytest.mark.parametrize("wall", ["anterior", "lateral"])
def test_st_elevation_on_a_real_ecg(wall, predict, real_data):
    assert_st_elevation(*predict(real_data / f"cases/st-elevation-{wall}.csv", CSV), wall)


@pytest.mark.parametrize(
    ("name", "options"), [("tachycardia.csv", "--fs 500 --units uV"), ("struct.mat", "--fs 500")]
)
def test_a_verdict_from_all_leads(name, options, predict, real_data):
    (line,) = predict(real_data / "cases" / name, f"{options} {NAMES}")
    assert line["leads"] == list(STANDARD_LEADS)


def test_twelve_median_beats_come_before_one_rhythm_lead(predict, real_data):
    (line,) = predict(real_data / "cases/medians-and-one-strip.dcm")
    assert_result(line, Result(True, "^Rhythm strip left out.*Median beat"))
    assert (line["leads"], line["st_elevation"]) == (list(STANDARD_LEADS), ["V2", "V3", "V4"])


def test_a_format_that_is_not_read_is_refused_in_the_table(real_data, tmp_path):
    for name in ("nul-padded-labels.edf", "schiller.xml"):
        shutil.copy(real_data / "cases" / name, tmp_path)
    assert main(["predict", str(tmp_path), f"--csv={tmp_path / 'table.csv'}"]) == 1
    good, schiller = csv.DictReader((tmp_path / "table.csv").read_text().splitlines())
    assert (good["mi"], good["error"]) == ("True", "")
    assert "Schiller XML cannot be read" in schiller["error"]


def test_no_machine_export_gets_a_false_warning(predict, real_data):
    lines = predict(real_data / "vendors")
    assert len(lines) == 11
    for line in lines:
        # This one holds a simulator's signal, whose P, QRS and T do point down in every lead.
        upside_down = line["record"].endswith("uncompressed.scp")
        named = [warning.partition(":")[0] for warning in line["warnings"]]
        assert named == ["Reversed polarity"] * upside_down, line


def without(record, row, samples, value):
    signal = record.signal.copy()
    signal[row, samples] = value
    return faults.with_signal(record, signal)


NORMAL = select_leads(simulate_record(fs=100), STANDARD_LEADS)
SIMULATED = {
    "normal.csv": NORMAL,
    "inverted.csv": faults.scaled(NORMAL, -1),
    "gain-too-high.csv": faults.scaled(NORMAL, 4.88),
    "gain-too-low.csv": faults.scaled(NORMAL, 1 / 4.88),
    "paper-3x4-blank.csv": faults.on_paper(NORMAL, "3x4", ["II"]),
    "paper-3x4-zero.csv": faults.on_paper(NORMAL, "3x4", filling=0),
    "paper-6x2-side-by-side.csv": faults.side_by_side(NORMAL, "6x2"),
    "noisy-start.csv": faults.with_noise(NORMAL, np.random.default_rng(0)),
    "single-missing-samples.csv": without(NORMAL, 7, slice(20, None, 60), np.nan),
    "detached-v6.csv": without(NORMAL, 11, slice(None), 0),
    "calibration-pulse.csv": faults.with_pulse(NORMAL, np.random.default_rng(0)),
    "avl-avf-swapped.csv": faults.swap_columns(NORMAL, "aVL", "aVF"),
}


def write(record, folder):
    rows = [
        record.leads,
        *(["" if np.isnan(v) else f"{v:.3f}" for v in row] for row in record.signal.T),
    ]
    path = folder / "ecg.csv"
    path.write_text("".join(f"{','.join(row)}\n" for row in rows))
    return path


@pytest.mark.parametrize("case", CASES)
def test_a_simulated_case(case, predict, tmp_path):
    (line,) = predict(write(SIMULATED[case.partition(",")[0]], tmp_path), CASES[case].options)
    assert_result(line, CASES[case])


@pytest.mark.parametrize("form", [faults.as_median_beat, lambda r: faults.on_paper(r, "3x4"), None])
def test_st_elevation_is_found_in_any_form(form, predict, tmp_path):
    record = add_st_elevation(NORMAL, "anterior", 0.5)
    record = form(record) if form else record
    (line,) = predict(write(record, tmp_path), f"--fs {record.fs} --units mV")
    assert len(line["warnings"]) == bool(form)
    assert_st_elevation(line | {"warnings": []}, "anterior")
