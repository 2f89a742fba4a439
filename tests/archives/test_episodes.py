"""ST episodes: the rule on written-out levels, then on simulated and on real ambulatory ECG."""

import csv
import shutil

import numpy as np
import pytest
from record_formats import write_wfdb
from simulated_faults import with_signal
from test_released_formats import STORED, stored_record

from benchmarks.st_episodes import compare
from mi_dl import Predictor
from mi_dl.archives import outcomes
from mi_dl.archives.episodes import StTrend
from mi_dl.archives.job import BatchJob
from mi_dl.archives.outcomes import Reading, predict_item
from mi_dl.archives.st_facts import StFacts, can_meet_rule
from mi_dl.cli.main import main
from mi_dl.records.leads import select_leads

QUIET = [0.0] * 20
GAP = np.nan


def episodes_of(seconds=10, **leads):
    """Each lead has a usual level of 0.3 mV, which is no episode."""
    trend = StTrend()
    for number, changes in enumerate(zip(*leads.values(), strict=True)):
        levels = {lead: 0.3 + change for lead, change in zip(leads, changes, strict=True)}
        trend.add(number * seconds, StFacts(False, seconds, levels, 90))
    found = trend.episodes()
    return found and [(e.start, e.end, e.lead, round(e.change, 3)) for e in found]


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ([0.04, 0.06, 0.11, 0.2, 0.11, 0.06, 0.04], [(10, 60, "II", 0.2)]),
        ([-0.11, -0.12, -0.11], [(0, 30, "II", -0.12)]),
        ([0.06, 0.5, 0.5, 0.06], []),
        ([0.09] * 9, []),
        ([0.2, 0.2, 0.07, 0.2, 0.2], []),
        ([0.2, 0.2, -0.2, -0.2], []),
        ([0.2, GAP, 0.2, GAP, GAP, 0.2], [(0, 60, "II", 0.2)]),
        ([0.2, GAP, 0.2], []),
        ([0.2, 0.2, GAP, GAP, GAP, 0.2], []),
        ([0.2] * 3 + [0] * 2 + [0.3] * 3, [(0, 80, "II", 0.3)]),
        ([0.2] * 3 + [0] * 3 + [0.3] * 3, [(0, 30, "II", 0.2), (60, 90, "II", 0.3)]),
    ],
)
def test_the_rule(changes, expected):
    assert episodes_of(II=changes + QUIET) == expected


def test_leads_that_change_together_make_one_episode():
    found = episodes_of(III=[*QUIET, 0.2, 0.2, 0.2, 0], V2=[*QUIET, 0, -0.2, -0.4, -0.2])
    assert found == [(200, 240, "V2", -0.4)]


def test_the_length_is_in_seconds_and_not_in_windows():
    assert episodes_of(60, II=[0, 0.2, 0]) == [(60, 120, "II", 0.2)]
    assert episodes_of(5, II=[0.2] * 5 + QUIET) == []
    assert episodes_of(10, II=[0] * 6) is None
    assert episodes_of(3600, II=[0, 0.5]) is None


def test_an_episode_of_wider_beats_is_marked():
    trend = StTrend()
    for number, width in enumerate([90] * 9 + [160] * 3 + [90] * 9 + [100] * 3):
        trend.add(10 * number, StFacts(False, 10, {"II": 0.2 * (width > 90)}, width))
    assert [episode.qrs_changes for episode in trend.episodes()] == [True, False]


def test_which_leads_can_meet_the_rule_for_st_elevation():
    assert all(map(can_meet_rule, (["V2", "V3"], ["I", "III"], ["II", "V5", "V6"])))
    assert not any(map(can_meet_rule, (["III", "V3"], ["V2", "V4"], ["I"], ["X", "Y", "Z"])))


@pytest.fixture(scope="module")
def shifted(make_ecg):
    """Two minutes, with the ST segment of V4 0.25 mV lower from second 40 to 80."""
    record = make_ecg(seconds=120, fs=100.0, interval=1.0)
    time = np.arange(12_000) / 100
    plateau = np.interp((time - 0.5) % 1, [0.03, 0.06, 0.25, 0.35], [0, 1, 1, 0])
    signal = record.signal.copy()
    signal[9] -= 0.25 * plateau * ((time >= 40) & (time < 80))
    return with_signal(record, signal)


def test_the_level_is_the_same_with_any_model(shifted):
    part = with_signal(shifted, shifted.signal[:, 3000:5000])
    default, other = (
        [step.st.levels for step in predict_item(Predictor.load(model), part, Reading({}, 10))]
        for model in (None, "resnet-vcg")
    )
    assert default == other
    before, after = default
    changes = {lead: after[lead] - level for lead, level in before.items()}
    assert changes == pytest.approx(dict.fromkeys(shifted.leads, 0) | {"V4": -0.25}, abs=0.03)


@pytest.fixture
def holter(shifted, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ecgs").mkdir()
    write_wfdb(select_leads(shifted, ["III", "V4"]), tmp_path / "ecgs", "a")
    return tmp_path


def stop_at(name, monkeypatch):
    """Ctrl-C comes once, at the window of that name."""
    analyse = outcomes.analyse

    def stopping(predictor, record):
        if record.name.endswith(name):
            monkeypatch.setattr(outcomes, "analyse", analyse)
            raise KeyboardInterrupt
        return analyse(predictor, record)

    monkeypatch.setattr(outcomes, "analyse", stopping)


def test_an_episode_in_two_leads_is_told_also_after_an_interruption(holter, capsys, monkeypatch):
    words = ["predict", "ecgs", "--window=10", "--csv=table.csv"]
    stop_at("a.hea at 70 s", monkeypatch)
    assert (main(words), main(words)) == (130, 0)
    said = capsys.readouterr().err
    assert "7 kept from" in said
    assert "a.hea from 40 to 80 s: -0.2" in said
    assert "The leads cannot meet the ST rule" in said
    assert "with ST elevation" not in said
    assert "QRS" not in said
    assert "The prediction of MI is not valid for" in said


def test_the_report_and_its_table_also_after_an_interruption(holter, shifted, capsys, monkeypatch):
    write_wfdb(with_signal(shifted, shifted.signal[:, :1000]), holter / "ecgs", "b")
    words = ["predict", "ecgs", "--window=10", "--csv=table.csv", "--report=pages"]
    stop_at("b.hea at 0 s", monkeypatch)
    assert (main(words), main(words)) == (130, 0)
    said = capsys.readouterr().err
    assert "0 with ST elevation. In 12 the leads cannot meet the ST rule" in said
    assert "12 kept from" in said
    assert "not looked for in 1 recording" in said

    (row,) = csv.DictReader((holter / "pages/episodes.csv").read_text().splitlines())
    assert float(row.pop("change_mv")) == pytest.approx(-0.25, abs=0.03)
    assert row == {"record": "ecgs/a.hea", "start": "40.0", "end": "80.0", "lead": "V4"}
    page = (holter / "pages/0001-a.html").read_text()
    assert ">1 ST episode<" in page
    assert "<th>0:00:40</th><td>0:01:20</td>" in page
    assert "leads cannot meet the guideline" in page
    assert "MI in " not in page
    assert page.count('class="span found"') == 1
    linked = page.split('<p><a href="')[1].split('"')[0]
    assert linked in {f"0001-a-at-{start}.html" for start in (40, 50, 60, 70)}
    assert (holter / "pages" / linked).is_file()
    assert "1 ST episode" in (holter / "pages/index.html").read_text()
    assert "Not looked for" in (holter / "pages/0002-b.html").read_text()


def test_another_file_of_that_name_is_not_replaced(holter, capsys):
    (holter / "episodes.csv").write_text("patient,pain\n")
    assert main(["predict", "ecgs", "--window=10", "--report=."]) == 2
    assert "no table of episodes" in capsys.readouterr().err
    assert (holter / "episodes.csv").read_text() == "patient,pain\n"


@pytest.mark.parametrize("version", [1, 2, 3])
def test_each_window_of_a_stored_batch_gets_its_st_facts(version, tmp_path):
    """It was stopped after two of its three windows. Format 1 kept no such facts."""
    shutil.copy(STORED / f"batch-format-{version}.progress", tmp_path / ".table.csv.progress")
    predictor = Predictor.load(STORED / "record-format-1")
    batch = BatchJob(predictor, [stored_record()], Reading({}, 6), tmp_path / "table.csv")
    assert [outcome.start for outcome in batch.outcomes(progress=False)] == [0, 6, 12]
    assert (batch.resumed, batch.tally.without_rule) == (2, 3)


@pytest.mark.slow
def test_the_episodes_that_cardiologists_marked(real_data):
    results = compare(real_data / "ambulatory")
    marked, found, false = (
        sum(len(getattr(one, kind)) for one in results) for kind in ("marked", "found", "false")
    )
    assert (len(results), marked) == (9, 7)
    assert found >= 6
    assert false <= 1


def test_a_window_that_could_hide_the_episode_is_said_to_be_too_long(shifted, tmp_path, capsys):
    quiet = shifted.signal[:, :4000]
    longer = with_signal(shifted, np.hstack([shifted.signal, *[quiet] * 6]))
    write_wfdb(select_leads(longer, ["III", "V4"]), tmp_path, "a")
    assert main(["predict", str(tmp_path), "--window=120", f"--report={tmp_path}/report"]) == 0
    pages = [path.read_text() for path in (tmp_path / "report").glob("*.html")]
    said = [capsys.readouterr().err, *pages]
    assert sum("too long to" in text for text in said) == 3
    assert not any("No ST episode" in text for text in said)
