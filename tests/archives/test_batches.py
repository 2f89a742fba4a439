"""Archives: the table, the count, the progress bar, and going on after an interruption."""

import csv
import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest
from small_runs import MI_DL

from mi_dl import Prediction, Predictor, RecordError, read_record
from mi_dl.archives import journal, outcomes
from mi_dl.cli.main import main
from mi_dl.datasets.synthetic import simulate_record, write_ptb_record
from mi_dl.errors import StorageError, UsageError


@pytest.fixture
def archive(cohort, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number in (1, 10, 20, 25, 30):
        shutil.copytree(cohort / f"patient{number:03}", f"ecgs/{number:02}")
    (tmp_path / "ecgs" / "05.edf").write_bytes(b"0       cut short")
    return tmp_path / "ecgs"


@pytest.fixture
def analysed(monkeypatch):
    """The records that were analysed. Ctrl-C comes when there are `stop_after` of them."""

    class Names(list):
        stop_after = None

    names, analyse = Names(), outcomes.analyse

    def counting(predictor, record):
        if len(names) == names.stop_after:
            names.stop_after = None
            names.clear()
            raise KeyboardInterrupt
        names.append(record.name)
        return analyse(predictor, record)

    monkeypatch.setattr(outcomes, "analyse", counting)
    return names


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def test_the_table_holds_what_the_json_does(archive, capsys):
    assert main(["predict", "ecgs", "--json", "--csv", "ecgs/table.csv"]) == 1
    output = capsys.readouterr()
    lines, rows = list(map(json.loads, output.out.splitlines())), rows_of(archive / "table.csv")
    assert len(rows) == 6
    for line, row in zip(lines, rows, strict=True):
        assert (row["record"], row["error"]) == (line["record"], line.get("error", ""))
        assert row["mi"] == str(line.get("mi", ""))
        if "mi" in line:
            numbers = {
                "mi_probability": line["mi_probability"],
                "p_inferior": line["walls"]["inferior"],
            }
            numbers["p_IMI"] = line["site_probabilities"]["IMI"]
            assert {key: float(row[key]) for key in numbers} == pytest.approx(numbers, abs=1e-6)
            assert row["leads"].split() == line["leads"]
    found = sum(line.get("mi", False) for line in lines)
    assert f"6 recordings: {found} MI, {5 - found} no MI, 1 refused." in output.err

    # The table now lies among the recordings, and is not taken for one.
    before = (archive / "table.csv").read_bytes()
    results = Predictor.load().predict_many("ecgs", csv="ecgs/table.csv")
    assert (archive / "table.csv").read_bytes() == before
    assert [type(result) for result in results] == [Prediction, RecordError, *[Prediction] * 4]
    assert results[0] == Predictor.load().predict(read_record(results[0].record))
    assert [path.name for path in archive.glob(".*")] == []


def test_names_cannot_become_formulas(archive):
    names = ["=1+1.csv", "@SUM(A1).csv", "+a.csv", '\t"b",=c\n.csv']
    Predictor.load().predict_many(names, csv="table.csv")
    for name, row in zip(names, rows_of(archive.parent / "table.csv"), strict=True):
        assert row["record"] == "'" + name
        assert row["error"].startswith("'" + name)


def test_a_recording_is_never_overwritten(archive, capsys):
    (archive / "a.csv").write_text("I,II\n1,2\n")
    assert main(["predict", "--csv", "ecgs/a.csv", "ecgs/01"]) == 2
    assert "no table of predictions" in capsys.readouterr().err
    assert main(["predict", "--csv", "ecgs", "ecgs/01"]) == 2
    assert (archive / "a.csv").read_text() == "I,II\n1,2\n"


@pytest.mark.parametrize("flags", [[], ["--report", "pages"]], ids=["plain", "with a report"])
def test_after_ctrl_c_only_what_is_left_or_changed_is_done(flags, archive, analysed, capsys):
    words = ["predict", "ecgs", "--csv", "table.csv", *flags]
    analysed.stop_after = 3
    assert main(words) == 130
    assert "same command" in capsys.readouterr().err
    assert not (archive.parent / "table.csv").exists()
    assert main([*words, "--operating-point", "high-sensitivity"]) == 2
    assert "another --operating-point" in capsys.readouterr().err

    write_ptb_record(next(archive.glob("10/*.hea")), simulate_record(seed=77), None)
    assert main(words) == 1
    assert [Path(name).parent.name for name in analysed] == ["10", "25", "30"]
    assert "2 kept from the interrupted run" in capsys.readouterr().err
    assert (
        main(
            ["predict", "ecgs", "--csv", "unbroken.csv", *(f + "2" * (f == "pages") for f in flags)]
        )
        == 1
    )
    assert rows_of(archive.parent / "table.csv") == rows_of(archive.parent / "unbroken.csv")
    pages = [
        {p.name: p.read_text() for p in archive.parent.glob(f"{f}/*")} for f in ("pages", "pages2")
    ]
    assert pages[0] == pages[1]
    assert len(pages[0]) == 6 * bool(flags)


def test_a_long_recording_goes_on_at_its_next_window(tmp_path, analysed):
    record, table = simulate_record("IMI", 40, 100), tmp_path / "table.csv"
    analysed.stop_after = 3
    with pytest.raises(KeyboardInterrupt):
        Predictor.load().predict_many([record], csv=table, window=10)
    resumed = Predictor.load().predict_many([record], csv=table, window=10)
    assert analysed == [f"{record.name} at 30 s"]
    assert resumed == Predictor.load().predict_many([record], window=10)


@pytest.mark.slow
def test_a_batch_killed_half_way_gives_the_table_of_an_unbroken_one(cohort, tmp_path):
    """With enough files for several processes."""
    words = ["predict", *[str(cohort)] * 7, "--duration", "5", "--json", "--csv"]
    command = [*MI_DL, *words, tmp_path / "table.csv"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True) as process:
        for _ in range(100):
            process.stdout.readline()
        os.killpg(process.pid, 9)
    assert not (tmp_path / "table.csv").exists()
    again = subprocess.run(command, capture_output=True, text=True, check=True)
    assert 99 <= int(again.stderr.split(" kept from")[0].split()[-1]) < 210
    assert main([*words, str(tmp_path / "unbroken.csv")]) == 0
    assert (tmp_path / "table.csv").read_bytes() == (tmp_path / "unbroken.csv").read_bytes()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["table.csv", "unbroken.csv"]


def test_a_journal_in_use_or_damaged_is_explained(archive):
    table = archive.parent / "table.csv"
    with journal.open_journal(table, {}), pytest.raises(StorageError, match="Another process"):
        Predictor.load().predict_many(["ecgs"], csv=table)
    journal.journal_path(table).write_bytes(b"no database" * 100)
    with pytest.raises(StorageError, match="Delete it"):
        Predictor.load().predict_many(["ecgs"], csv=table)


def test_wrong_arguments_are_named():
    many = Predictor.load().predict_many
    with pytest.raises(UsageError, match="Did you mean 'units'"):
        many(["a.csv"], unit="mV")
    with pytest.raises(UsageError, match="not a int"):
        many([3])
    with pytest.raises(UsageError, match="fs: for files"):
        many([simulate_record()], fs=500)


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_the_bar_is_on_the_terminal_and_the_json_in_the_pipe(archive):
    import pty

    screen, terminal = pty.openpty()
    command, environment = [*MI_DL, "predict", "ecgs", "--json"], os.environ | {"TERM": "xterm"}
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=terminal, env=environment)
    shown = os.read(screen, 1 << 16)
    os.close(screen)
    os.close(terminal)
    assert len(list(map(json.loads, done.stdout.splitlines()))) == 6
    assert b"Predicting" in shown
    assert b"mi_probability" not in shown
