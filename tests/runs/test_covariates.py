"""Age and sex, alike in training, `predict` and the graphs."""

from dataclasses import replace

import numpy as np
import onnxruntime
import pytest
import pytorch_lightning as pl
import torch
from own_labels import read_table, rows_of, write_table
from record_graphs import RecordGraph
from small_ptb_xl import write_ptb_xl
from small_runs import settings, train
from stop_and_resume import assert_predicts_for_people, resume, stopped
from torch.utils.data import DataLoader

import mi_dl
from mi_dl.cli.main import main
from mi_dl.config.loading import load_config
from mi_dl.datasets.synthetic import simulate_record
from mi_dl.errors import DataError, UsageError
from mi_dl.training.library_warnings import quiet_libraries

BOTH = {"data.covariates": "age,sex"}
RECORD = simulate_record("IMI", fs=500, seed=9)


@pytest.fixture(scope="module")
def rows(cohort):
    """The patients with MI are older, and one of each kind lacks a value."""
    rows = [
        row | {"age": 40 + 30 * row["OMI"] + number % 7, "sex": "FM"[number % 2]}
        for number, row in enumerate(rows_of(cohort))
    ]
    rows[0]["age"] = rows[-1]["sex"] = ""
    return rows


@pytest.fixture
def table(rows, tmp_path):
    return write_table(tmp_path / "table.csv", rows)


def probability(run, **person):
    return mi_dl.Predictor.load(run).predict(replace(RECORD, **person)).mi_probability


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "extra"),
    [
        ("resnet", {}),
        ("resnet", {"model.name": "own_code.AnyShape"}),
        ("mmdcnn-compact", {"augment.mixup": 0.2}),
    ],
)
def test_a_second_input_through_a_resume_to_the_record_graph(table, rows, tmp_path, preset, extra):
    run = stopped(table, tmp_path / "run", preset, BOTH | extra)
    assert resume(run) == 0
    assert_predicts_for_people(mi_dl.Predictor.load(run), run, rows)
    assert probability(run, age=30) != probability(run, age=85)
    assert probability(run, sex="male") == probability(run, age=60, sex="male")
    warnings = mi_dl.Predictor.load(run).predict(RECORD).warnings
    assert any("taken as 60 years. Give it with --age" in text for text in warnings)

    session = RecordGraph.export(run / "model", tmp_path / "copy", 500).session
    for given, person in (([85, 0], {"age": 85, "sex": "female"}), ([np.nan] * 2, {})):
        feeds = {"signal": RECORD.signal[:12], "covariates": np.float32(given)}
        twelve = {"signal": RECORD.signal[:12], "leads": RECORD.leads[:12]}
        expected = probability(run, **person, **twelve)
        assert session.run(["mi_probability"], feeds)[0] == pytest.approx(expected, abs=2e-3)
    for name in ("model.onnx", "network.onnx"):
        assert (
            onnxruntime.InferenceSession(run / "model" / name).get_inputs()[1].name == "covariates"
        )


def test_as_features_they_are_the_last_columns_and_follow_the_table(table, rows, tmp_path):
    extra = BOTH | {"selection.ranking": "auto", "selection.detection_keep": 38, "targets": "mi"}
    run = train(table, tmp_path / "run", "morphology-paper", extra)
    assert_predicts_for_people(mi_dl.Predictor.load(run), run, rows)
    session = onnxruntime.InferenceSession(run / "model" / "model.onnx")
    features = np.zeros((2, 38), np.float32)
    features[:, -2:] = [np.nan, np.nan], [60, 0.5]
    missing, filled = session.run(None, {"features": features})[0]
    assert missing == filled

    write_table(table, [row | {"age": 33} for row in rows])
    assert main(["train", "--out", str(run), "--resume"]) == 2
    words = ["--config", "morphology", "--data.root", str(table), "--data.covariates", "age"]
    assert main(["features", *words, "--out", str(tmp_path / "features.csv")]) == 0
    assert {row["age"] for row in read_table(tmp_path / "features.csv")} == {"33.0"}


@pytest.mark.parametrize("name", ["MMDCNN", "CompactMMDCNN", "ResNet"])
def test_our_networks_learn_from_them_in_any_loader(table, name):
    data = mi_dl.BeatDataModule.from_config(
        "mmdcnn-compact", settings(table, "mmdcnn-compact", BOTH)
    )
    batch = next(iter(data.test_dataloader()))
    ages = [float(data.records[index]["age"] or 60) for index in batch.records]
    assert batch.covariates[:, 0].tolist() == ages
    narrow = {"widths": [8, 8]} if name == "ResNet" else {"dense": [16]}
    network = getattr(mi_dl.models, name)(data.input_shape, 2, n_covariates=2, **narrow)
    with quiet_libraries():
        quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
        trainer = pl.Trainer(max_epochs=2, accelerator="cpu", **quiet)
        loaders = (DataLoader(data.dataset(name), 64) for name in ("train", "validation"))
        trainer.fit(mi_dl.StageModule(network), *loaders)
    logits = [network.eval()(batch.inputs, batch.covariates + more) for more in (0, 20)]
    assert not torch.equal(*logits)
    with pytest.raises(UsageError, match="takes covariates"):
        network(batch.inputs)


def test_they_leave_the_auxiliary_task(tmp_path):
    write_ptb_xl(tmp_path)
    heads = []
    for extra in ({}, {"data.covariates": "sex"}):
        data = mi_dl.BeatDataModule.from_config("resnet", {"data.root": tmp_path} | extra)
        heads.append({name for _, name in data.stage_data.stage.heads.logit_names})
    assert heads[0] - heads[1] == {"sex female", "sex male"}
    assert "age 50-64" in heads[1]


def test_arrays_take_them_from_columns():
    signals = [simulate_record(site, 6, 250, seed) for seed, site in enumerate([None, "AMI"] * 4)]
    columns = {"age": np.arange(30, 38), "sex": ["female", "male"] * 4}
    data = mi_dl.BeatDataModule.from_arrays(
        signals, [0, 1] * 4, range(8), settings=BOTH, columns=columns
    )
    batch = next(iter(data.train_dataloader()))
    assert batch.covariates.tolist() == [[30 + at, at % 2] for at in batch.records.tolist()]


@pytest.mark.slow
def test_a_model_without_them_can_be_fine_tuned_with_them_but_not_the_reverse(table, tmp_path):
    first = train(table, tmp_path / "first", "resnet")
    second = train(table, tmp_path / "second", "resnet", BOTH | {"trainer.init_from": first})
    assert probability(second, age=30) != probability(second, age=85)
    assert mi_dl.load_network(second / "model").arguments["n_covariates"] == 2
    with pytest.raises(UsageError, match=r"data\.covariates is"):
        train(table, tmp_path / "third", "resnet", {"trainer.init_from": second})


def test_mistakes(cohort, tmp_path):
    with pytest.raises(UsageError, match="age and sex"):
        load_config("resnet", {"data.covariates": "weight"})
    with pytest.raises(UsageError, match="given the answer"):
        load_config("resnet", BOTH | {"targets": "sex"})
    with pytest.raises(DataError, match="no record has one"):
        train(cohort, tmp_path / "run", "resnet", BOTH)
