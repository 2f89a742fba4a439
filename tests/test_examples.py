import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from record_graphs import RecordGraph

import mi_dl
from mi_dl.datasets.loading import DataSettings, load_cohort
from mi_dl.datasets.synthetic import simulate_record
from mi_dl.training.library_warnings import quiet_libraries

EXAMPLES = Path(__file__).parent.parent / "examples"


@pytest.fixture
def run_example(cohort, tmp_path, monkeypatch, capsys):
    def run(name, argument=cohort):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(EXAMPLES)  # as Python does for a script
        monkeypatch.setattr(sys, "argv", [name, str(argument)])
        with quiet_libraries():
            runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_none_is_left_out():
    names = {path.name for path in EXAMPLES.glob("*.py")}
    assert names == {
        "own_network.py",
        "linear_probe.py",
        "search.py",
        "from_arrays.py",
        "own_features.py",
        "pretrained_encoder.py",
    }


def test_own_network(run_example):
    assert re.search(r"kappa -?\d.* sensitivity \d.* specificity \d", run_example("own_network.py"))


def test_own_features(run_example):
    assert float(re.search(r"auroc ([\d.]+)", run_example("own_features.py"))[1]) > 0.9


@pytest.mark.slow
def test_a_pretrained_encoder_deploys_as_one_file(run_example, long_cohort, tmp_path):
    run_example("pretrained_encoder.py", long_cohort)
    graph, run = RecordGraph(tmp_path / "encoder-model"), tmp_path / "checkpoints" / "encoder"
    record = simulate_record("AMI", fs=500)
    expected = mi_dl.Predictor.load(run).predict(record).mi_probability
    assert graph(record)["mi_probability"] == pytest.approx(expected, abs=0.01)


def test_linear_probe(run_example):
    assert float(re.search(r"auroc ([\d.]+)", run_example("linear_probe.py"))[1]) > 0.9


@pytest.mark.slow
def test_the_search_scores_one_test_set(run_example, tmp_path):
    output = run_example("search.py")
    assert output.count("test auroc") == 1
    started, finished = (
        list(tmp_path.glob(f"checkpoints/search/*/{n}")) for n in ("run.json", "model")
    )
    assert len(started) == 6 > len(finished) > 0
    assert len(list(tmp_path.glob("checkpoints/search/*/metrics.json"))) == 1


def test_from_arrays_to_a_record_graph_that_agrees_with_the_network(run_example, cohort, tmp_path):
    entries = load_cohort(DataSettings(str(cohort))).entries
    np.save(tmp_path / "signals.npy", [entry.read().signal[:12, ::10] for entry in entries])
    np.save(tmp_path / "labels.npy", [int(entry.diagnosis.mi) for entry in entries])
    np.save(tmp_path / "patients.npy", [entry.patient for entry in entries])
    output = run_example("from_arrays.py", tmp_path)
    assert float(re.search(r"correlation ([\d.]+)", output)[1]) > 0.999
    assert len((EXAMPLES / "from_arrays.py").read_text().splitlines()) < 30
