"""What an earlier release stored still opens, whole. Each run is a tiny one on `cohort`."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from exported_models import assert_copied
from own_labels import read_table, rows_of, write_table
from record_graphs import RecordGraph, compare
from small_runs import metrics
from stop_and_resume import assert_predicts_for_people, resume

import mi_dl
from mi_dl.archives.job import BatchJob
from mi_dl.archives.outcomes import Reading
from mi_dl.cli.main import main

STORED = Path(__file__).parent / "released"
RUNS = sorted(STORED.glob("format-*"))


def test_there_is_a_run_of_each_kind():
    stored = {"format-1-resnet-vcg", "format-1-obwfb-paper", "format-2-resnet-robust"}
    stored |= {"format-3-strip", "format-3-tuned"}
    assert stored <= {run.name for run in RUNS}


@pytest.mark.parametrize("stored", RUNS, ids=lambda run: run.name)
def test_a_stored_run_predicts_exports_compares_and_resumes(stored, cohort, tmp_path, monkeypatch):
    monkeypatch.chdir(STORED)  # where the fine-tuned one finds its starting model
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


def test_a_format_1_run_that_fine_tunes_from_a_shipped_model_reruns(cohort, tmp_path):
    """Its config is that of format 1, with the pretrained model's layers."""
    text = (STORED / "format-1-resnet-vcg" / "config.yaml").read_text()
    document = yaml.safe_load(text)
    document["model"] |= {"widths": [64, 64, 96], "members": 3, "extra_leads": 9}
    document["trainer"] |= {"init_from": "resnet-vcg", "max_epochs": 1}
    (tmp_path / "old.yaml").write_text(yaml.safe_dump(document))
    result = mi_dl.train(tmp_path / "old.yaml", tmp_path / "run", {"data.root": cohort})
    assert result["detection"]["record"]["auroc"] > 0.9


def stored_record():
    """18 s of the model's own reference beat, which is the same on every machine."""
    beat = np.load(STORED / "record-format-1" / "reference_beat.npy")[:, :600:4]
    return mi_dl.Record(np.tile(beat, 30), ("X", "Y", "Z"), 250.0)


def test_a_stored_record_graph_is_copied_whole_and_still_agrees_with_predict(tmp_path):
    stored = STORED / "record-format-1"
    assert main(["export", str(stored), "--out", str(tmp_path)]) == 0
    assert_copied(stored, tmp_path)
    graph = RecordGraph(tmp_path)
    assert graph(stored_record())["usable"]
    assert compare(graph, mi_dl.Predictor.load(tmp_path), stored_record())[0] < 0.01


def test_a_stored_calibrated_model_predicts_and_is_calibrated_back(tmp_path):
    """It is the model of format-3-tuned, moved from a prevalence of 0.5 to 0.05."""
    stored, source = STORED / "calibrated-format-3", STORED / "format-3-tuned" / "model"
    back = ["--prevalence", "0.5", "--out", str(tmp_path)]
    assert main(["calibrate", str(stored), *back]) == 0
    rare, again, first = (
        mi_dl.Predictor.load(model).predict(stored_record()).mi_probability
        for model in (stored, tmp_path, source)
    )
    assert rare < again == pytest.approx(first, abs=1e-4)


def test_a_stored_batch_goes_on(tmp_path, caplog):
    """It was stopped after two of its three windows."""
    shutil.copy(STORED / "batch-format-1.progress", tmp_path / ".table.csv.progress")
    predictor, reading = mi_dl.Predictor.load(STORED / "record-format-1"), Reading({}, 6)
    batch = BatchJob(predictor, [stored_record()], reading, tmp_path / "table.csv")
    assert [outcome.start for outcome in batch.outcomes(progress=False)] == [0, 6, 12]
    assert batch.resumed == 2
    assert "mi_dl 0.1.0 began this batch" in caplog.text


# The lowest Lightning that we allow is older than the one that wrote these checkpoints.
@pytest.mark.filterwarnings("ignore:The loaded checkpoint was produced with Lightning")
@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_an_interrupted_run_goes_on_as_its_release_would_have(version, cohort, tmp_path):
    """Format 1 stopped after an epoch, the others within one. The losses are of unbroken runs."""
    run = shutil.copytree(STORED / f"interrupted-{version}", tmp_path / "run")
    assert main(["train", "--out", str(run), "--resume", "--data.root", str(cohort)]) == 0
    losses = [epoch["train_loss"] for epoch in metrics(run)["history"]]
    assert losses == pytest.approx([0.8152, 0.7027, 0.6790, 1.6157, 1.6757, 1.5333], abs=0.01)


def test_a_stored_run_of_own_targets_predicts_exports_and_resumes(cohort, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stored = STORED / "own-targets-format-4"
    run, table = shutil.copytree(stored, Path("run")), Path("table.csv")
    write_table(table, rows_of(shutil.copytree(cohort, Path("cohort"))))
    row = read_table(stored / "predictions.csv")[0]
    assert main(["export", str(run), "--out", "model"]) == 0
    for model in (run, "model"):
        found = mi_dl.Predictor.load(model).predict(mi_dl.read_record(row["record"])).probabilities
        ours = found["omi"], found["culprit"]["LAD"], found["region"]["side"]
        headings = "omi_probability", "culprit_probability_LAD", "region_probability_side"
        assert ours == pytest.approx([float(row[name]) for name in headings], abs=1e-3)
    assert main(["train", "--out", str(run), "--resume"]) == 0
    before, after = (metrics(one)["targets"]["culprit"]["record"] for one in (stored, run))
    assert after["confusion"] == before["confusion"]


@pytest.mark.parametrize("name", ["own-features-format-4", "transforms-format-4"])
def test_a_stored_run_of_own_parts_predicts_and_resumes(name, cohort, tmp_path, monkeypatch):
    """A function with a forest, and a z-score before a ResNet. Both take age and sex."""
    monkeypatch.chdir(tmp_path)
    rows = [
        row | {"age": 40 + number, "sex": "FM"[number % 2], "synthetic": "yes"}
        for number, row in enumerate(rows_of(shutil.copytree(cohort, Path("cohort"))))
    ]
    write_table(Path("table.csv"), rows)
    run = shutil.copytree(STORED / name, Path("run"))
    assert resume(run) == 0
    for model in (STORED / name, run):
        predictor = mi_dl.Predictor.load(model, trust_code=True)
        assert_predicts_for_people(predictor, STORED / name, rows)
