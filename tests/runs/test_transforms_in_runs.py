"""Transforms, a user's augmentations and mixup, from the command line to every graph."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from exported_models import assert_network_meets_its_vector
from own_code import Spectrogram
from record_graphs import RecordGraph, compare
from small_runs import settings, train
from stop_and_resume import arguments, assert_predicts_as_scored, resume, stopped

import mi_dl
from mi_dl.cli.main import main
from mi_dl.config.loading import config_text, load_config
from mi_dl.datasets.synthetic import simulate_record
from mi_dl.errors import UsageError
from mi_dl.transforms import Notch, ZScore

SPECTROGRAM = "[mi_dl.transforms.ZScore, {class_path: own_code.Spectrogram, init_args: {hop: 6}}]"
OWN = {
    "transforms": SPECTROGRAM,
    "augment.transforms": "own_code.Cutout",
    "augment.mixup": 0.4,
    "model.name": "own_code.AnyShape",
    "data.covariates": "",
}


def weights(run):
    return mi_dl.load_network(run, trust_code=True).state_dict()


@pytest.mark.slow
def test_a_spectrogram_through_a_resume_to_every_graph(cohort, tmp_path, capsys):
    run = stopped(cohort, tmp_path / "run", "resnet", OWN)
    assert main(["train", "--out", str(run), "--resume"]) == 2
    assert "own_code.Spectrogram, own_code.Cutout" in capsys.readouterr().err
    assert resume(run) == 0
    assert main(arguments(cohort, tmp_path / "unbroken", "resnet", OWN)) == 0
    torch.testing.assert_close(weights(run), weights(tmp_path / "unbroken"), rtol=0, atol=0)
    assert weights(run)["head.weight"].shape == (2, 12 * 12 * 3)

    assert_predicts_as_scored(run, cohort, capsys)
    assert_network_meets_its_vector(run / "model")
    vector = json.loads((run / "model" / "network_test_vector.json").read_text())
    assert np.shape(vector["inputs"])[1:] == (12, 82)
    graph = RecordGraph.export(run / "model", tmp_path / "copy", 500)
    record = simulate_record("AMI", fs=500, seed=77)
    assert compare(graph, mi_dl.Predictor.load(run), record)[0] < 0.01


def test_strips_with_our_transforms_need_no_trust_and_deploy_as_one_file(cohort, tmp_path):
    extra = {
        "transforms": [{"class_path": Notch, "init_args": {"hz": 30}}, ZScore],
        "targets": "mi",
    }
    run = train(cohort, tmp_path / "run", "strip", extra)
    graph, predictor = RecordGraph.export(run, tmp_path / "model", 250), mi_dl.Predictor.load(run)
    for seconds in (3, 7, 10.4, 10.46, 13.9):
        record = simulate_record("IMI", seconds, fs=250, seed=5)
        difference, same = compare(graph, predictor, record)
        assert (same, difference < 0.01) == (True, True), seconds
    prediction = predictor.predict(record)
    assert any("last 3.4 s of 13.9 s are not scored" in text for text in prediction.warnings)
    louder = predictor.predict(replace(record, signal=1.5 * record.signal))
    assert louder.mi_probability == pytest.approx(prediction.mi_probability, abs=1e-4)
    assert "not scored" not in str(predictor.predict(simulate_record("IMI", 7.5, fs=250)).warnings)


@pytest.mark.parametrize("workers", [0, 1])
def test_the_datamodule_gives_what_the_transforms_make(cohort, workers):
    plain = mi_dl.BeatDataModule.from_config("resnet", settings(cohort, "resnet"))
    extra = {"transforms": SPECTROGRAM, "trainer.num_workers": workers}
    data = mi_dl.BeatDataModule.from_config("resnet", settings(cohort, "resnet", extra))
    expected = Spectrogram(125, hop=6)(ZScore()(plain.dataset("test")[:4][0]))
    assert data.input_shape == expected.shape[1:]
    torch.testing.assert_close(next(iter(data.test_dataloader())).inputs[:4], expected)
    assert next(iter(data.train_dataloader())).inputs.shape[1:] == data.input_shape


@pytest.mark.parametrize(
    ("preset", "extra", "message"),
    [
        ("resnet-robust", {"transforms": [ZScore]}, "missing lead by its zeros"),
        ("mees", {"transforms": [ZScore]}, "for tensors"),
        ("resnet", {"transforms": "own_code.ScaledByTheBatch"}, "another batch"),
        ("resnet", {"transforms": "own_code.Cutout"}, "random numbers"),
        ("resnet", {"transforms": "torch.nn.PReLU"}, "weights to train"),
        ("resnet", {"transforms": "pathlib.Path"}, "not a subclass"),
        ("resnet", {"transforms": SPECTROGRAM}, r"input_shape of \(channels, time\)"),
        ("strip", {"transforms": [Notch]}, "sampling rate of 100 Hz"),
        ("mmdcnn", {"transforms": [{"class_path": Notch, "init_args": {"fs": 500}}]}, "1000 Hz"),
        ("resnet", {"augment.transforms": "own_code.Spectrogram"}, "keep the shape"),
        ("mees-paper", {"augment.mixup": 0.2}, "without epochs"),
    ],
)
def test_a_mistake_is_named_before_the_data_is_read(tmp_path, preset, extra, message):
    with pytest.raises(UsageError, match=message):
        train(tmp_path / "absent", tmp_path / "run", preset, extra)


def test_a_stored_config_gives_the_same_transforms(tmp_path):
    config = load_config("resnet", OWN)
    (tmp_path / "own.yaml").write_text(config_text(config))
    assert load_config(tmp_path / "own.yaml") == config


@pytest.mark.parametrize(
    ("extra", "warns"),
    [
        ({"strip_fs": 500}, True),
        ({"strip_fs": 125}, False),
        ({"strip_fs": 500, "lowpass_hz": 40}, False),
    ],
)
def test_a_raised_rate_under_the_presets_low_pass_is_warned_of(caplog, extra, warns):
    load_config("strip", {"preprocess": extra})
    assert ("low-pass is still 40 Hz" in caplog.text) == warns
