"""What an earlier release stored still opens, whole. Each folder is a tiny run on `cohort`."""

import csv
import shutil
from pathlib import Path

import pytest
from small_runs import metrics

import mi_dl
from mi_dl.cli.main import main

RUNS = sorted((Path(__file__).parent / "released").glob("*/"))


def test_there_is_a_run_of_each_kind():
    assert {"format-1-resnet-vcg", "format-1-obwfb-paper"} <= {run.name for run in RUNS}


@pytest.mark.parametrize("stored", RUNS, ids=lambda run: run.name)
def test_a_stored_run_predicts_exports_compares_and_resumes(stored, cohort, tmp_path):
    run = shutil.copytree(stored, tmp_path / "run")
    with (run / "predictions.csv").open() as stream:
        row = next(csv.DictReader(stream))
    record = mi_dl.read_record(cohort / row["record"])

    assert main(["export", str(run), "--out", str(tmp_path / "model")]) == 0
    for model in (run, tmp_path / "model"):
        prediction = mi_dl.Predictor.load(model).predict(record)
        assert prediction.mi_probability == pytest.approx(float(row["mi_probability"]), abs=1e-3)
        assert prediction.site_probabilities["IMI"] == pytest.approx(float(row["p_IMI"]), abs=1e-3)
    assert main(["compare", str(run), "--out", str(tmp_path / "table")]) == 0

    assert main(["train", "--out", str(run), "--resume", "--data.root", str(cohort)]) == 0
    confusions = [metrics(folder)["cascade"]["record"]["confusion"] for folder in (run, stored)]
    assert confusions[0] == confusions[1]
