"""`mi-dl grid`: its table, its failures, two cells at a time, and a kill."""

import json
import time

import numpy as np
import pytest
import yaml
from own_labels import read_table
from processes import kill_when, start
from small_runs import MI_DL, metrics

from mi_dl.cli.main import main
from mi_dl.config.grids import grid_names, load_grid
from mi_dl.errors import UsageError
from mi_dl.locks import locked
from mi_dl.runs.comparing import compare_folders

SETTINGS = {"split.test_fraction": 0.3, "data.sites": "ten"}
PUBLISHED = {"localization": {"accuracy": 0.9, "per_class": {"IMI": 0.8, "LMI": 0.7}}}


def write(folder, document):
    (folder / "grid.yaml").write_text(yaml.safe_dump(document, sort_keys=False))
    return str(folder / "grid.yaml")


def words(grid, cohort, out, *more):
    return ["grid", grid, f"--data.root={cohort}", f"--out={out}", *more]


def results(out, **wanted):
    rows = read_table(out / "grid.csv")
    return [row for row in rows if ({"class": ""} | wanted).items() <= row.items()]


@pytest.mark.slow
def test_the_table_holds_what_the_runs_give_and_failures_stop_nothing(cohort, tmp_path, capsys):
    crash = [{"class_path": "own_code.Crash"}]
    parts = [
        {
            "name": "knn",
            "config": "morphology-paper",
            "settings": SETTINGS | {"calibration.method": "none"},
            "grid": {"model.k": [1, 15, 0], "split.seed": [0, 1]},
            "published": {"k=15": PUBLISHED},
        },
        {"name": "crash", "config": "morphology", "settings": {"trainer.callbacks": crash}},
        {
            "name": "few",
            "config": "morphology",
            "settings": {"split.scheme": "kfold", "split.k": 50},
        },
        {
            "name": "mlp",
            "config": "morphology",
            "settings": {"trainer.max_epochs": 1, "targets": ["mi"], "split.test_fraction": 0.4},
            "grid": {"trainer.learning_rate": [1e-3, 1e-7], "trainer.seed": [0, 1]},
        },
    ]
    out = tmp_path / "out"
    assert main(words(write(tmp_path, parts), cohort, out)) == 1
    said = capsys.readouterr().out
    assert said.count("Failed, and left out") == 4
    assert all(cause in said for cause in ("model.k", "killed by signal 9", "lower --split.k"))
    assert "missing from the test data: IPMI, LMI, PMI, PLMI" in said

    one, many = (
        [metrics(out / "runs" / f"knn_k={k}_split.seed={seed}") for seed in (0, 1)] for k in (1, 15)
    )
    ones, manys = ([m["localization"]["record"]["accuracy"] for m in own] for own in (one, many))
    (row,) = results(out, experiment="knn, k=15", stage="localization", metric="accuracy")
    assert float(row["mean"]) == pytest.approx(np.mean(manys))
    assert float(row["sd"]) == pytest.approx(np.std(manys, ddof=1))
    assert float(row["difference"]) == pytest.approx(np.mean(manys) - np.mean(ones))
    assert (row["against"], row["published"], row["runs"]) == ("knn, k=1", "0.9", "2")
    assert "Synthetic" in row["warning"]
    lacking = {"experiment": "knn, k=15", "stage": "localization", "class": "LMI"}
    (row,) = results(out, **lacking, metric="sensitivity")
    assert (row["missing"], row["mean"], row["published"]) == ("1", "", "0.7")
    assert "| knn, k=15 (published) | 0.9000 |" in (out / "grid.md").read_text()

    runs = sorted((out / "runs").glob("mlp*"))
    (paired,) = compare_folders(runs, "mi", "record", runs[0]).method_contrasts
    (row,) = results(out, experiment="mlp, learning_rate=1e-07", metric="auroc")
    interval = [float(row[f"difference_{end}"]) for end in ("low", "high")]
    assert interval == pytest.approx(paired.differences["auroc"]["interval"])
    assert row["against"] == "mlp, learning_rate=0.001"  # the KNNs had other test sets
    assert all((run / "report.html").exists() for run in runs)


@pytest.mark.slow
def test_two_cells_run_side_by_side_and_a_killed_grid_gives_the_same_table(
    cohort, tmp_path, monkeypatch, capsys
):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    meeting = {"class_path": "own_code.Meet", "init_args": {"folder": str(tmp_path / "met")}}
    settings = {"trainer.max_epochs": 6, "targets": ["mi"], "trainer.callbacks": [meeting]}
    document = {"config": "morphology", "settings": settings, "grid": {"trainer.seed": [0, 1, 2]}}
    grid, (whole, broken) = write(tmp_path, document), (tmp_path / "whole", tmp_path / "broken")
    side_by_side = ["--trainer.devices=2", "--trainer.accelerator=cpu"]
    assert main(words(grid, cohort, whole, *side_by_side)) == 0
    assert len(list((tmp_path / "met").iterdir())) == 2

    process = start([*MI_DL, *words(grid, cohort, broken)], env={"PYTHONPATH": "tests"})
    kill_when(process, broken, "runs/*seed=1/fold-1/detection/last.ckpt")
    with locked(broken / "runs" / "morphology_trainer.seed=1" / ".lock", ""):
        time.sleep(0.5)  # a worker that had outlived the grid would have gone on by now
        assert not (broken / "runs" / "morphology_trainer.seed=2").exists()
    first = broken / "runs" / "morphology_trainer.seed=0" / "metrics.json"
    written = first.stat().st_mtime_ns
    assert main(words(grid, cohort, broken)) == 0
    assert first.stat().st_mtime_ns == written
    assert (broken / "grid.csv").read_text() == (whole / "grid.csv").read_text()
    assert json.loads(first.read_text())["method"] == "morphology"

    assert main(words(grid, cohort, broken, "--trainer.batch_size=7", "--trainer.seed=0")) == 1
    assert "trainer.batch_size was 256 and is now 7" in capsys.readouterr().out


def test_each_gpu_gets_a_worker_of_its_own(monkeypatch):
    from mi_dl.config.settings import TrainerSettings
    from mi_dl.runs.grid import _workers

    monkeypatch.setattr("torch.cuda.is_available", lambda: True)
    monkeypatch.setattr("torch.cuda.device_count", lambda: 4)
    cases = ({"gpus": (2, 3)}, [2, 3]), ({"devices": 5}, [0, 1, 2, 3, 0]), ({}, [None])
    for settings, gpus in cases:
        assert [worker._gpu for worker in _workers(TrainerSettings(**settings))] == gpus
    with pytest.raises(UsageError, match="names GPU 4"):
        _workers(TrainerSettings(gpus=(0, 4)))


@pytest.mark.parametrize("name", grid_names())
def test_the_papers_grids_decide_as_the_papers_do(name):
    for cell in load_grid(name, {"data.root": "ptb"}):
        config = cell.config()
        assert (config.split.by, config.calibration.method) == ("beat", "none")
        assert cell.published


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("config: mees\ngrids: {}", "Did you mean 'grid'"),
        ("grid: {trainer.seed: [0]}", "config is missing"),
        ("config: mees\ngrid: {trainer.seed: 3}", "needs a list"),
        ("config: mees\ngrid: {trainer.seed: [1, 1]}", "share the folder"),
        ("- config: mees\n- {config: mees, grid: {split.seed: [1]}}", "`name:` of its own"),
        ("config: mees\ngrid: {a: {b: {trainer.max_epochs: 1}}}", "leave out --trainer.max_epochs"),
        ("config: mees\npublished: {mees: {detection: {kappa: 98}}}", "fractions"),
        ("config: mees\npublished: {meess: {}}", "Did you mean 'mees'"),
        ("config: mees\nlevel: ward", "level must be"),
        ("just words", "not a grid"),
    ],
)
def test_a_faulty_file_is_refused_by_name(text, cause, tmp_path):
    (tmp_path / "bad.yaml").write_text(text)
    with pytest.raises(UsageError, match=rf"bad\.yaml: .*{cause}"):
        load_grid(str(tmp_path / "bad.yaml"), {"trainer.max_epochs": 2})


def test_a_fault_of_every_cell_and_a_foreign_folder_are_refused_at_once(cohort, tmp_path, capsys):
    grid = write(tmp_path, {"config": "mees", "grid": {"trainer.lr": [1, 2]}})
    assert main(words(grid, cohort, tmp_path / "out")) == 2
    assert "trainer.learning_rate" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
    assert main(words("arif2012", cohort, tmp_path)) == 2
    assert "not a grid's folder" in capsys.readouterr().err
