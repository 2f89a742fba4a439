"""An encoder's weights are loaded, stay bit for bit while frozen, and move once they are not."""

import json

import numpy as np
import pytest
import torch
from own_code import Encoded, encoder
from own_labels import read_table
from processes import finish, fork
from safetensors.torch import save_file
from small_runs import train, train_arguments

import mi_dl
from mi_dl.cli.main import main
from mi_dl.config.loading import config_text, load_config
from mi_dl.errors import UsageError

PRESET = "mmdcnn-robust"
OWN = {"features.name": "waveform", "features.step": 8, "targets": "mi", "augment.injury": 0}


@pytest.fixture
def pretrained(tmp_path):
    part = encoder(3)
    part(torch.randn(8, 3, 82))
    save_file(part.state_dict(), tmp_path / "encoder.safetensors")
    return part.state_dict()


def options(folder, **more):
    callbacks = [
        {"class_path": "own_code.NoteEncoder", "init_args": {"folder": str(folder)}},
        {"class_path": "own_code.FailOnce", "init_args": {"steps": [3, 5]}},
    ]
    return OWN | {
        "model.name": "own_code.Encoded",
        "model.weights": folder / "encoder.safetensors",
        "model.weights_into": "encoder",
        "trainer.callbacks": json.dumps(callbacks),
        "trainer.max_epochs": 3,
        "trainer.batch_size": 6,
        "trainer.checkpoint_steps": 1,
        **{key.replace("__", "."): value for key, value in more.items()},
    }


def arguments(cohort, folder, **more):
    words = train_arguments(cohort, folder / "run", PRESET, options(folder, **more))
    return [word for word in words if not word.startswith("--model.dense")]


def moved(folder, pretrained, epoch, rank=0):
    noted = torch.load(folder / f"{epoch}-{rank}.pt", weights_only=True)
    return {name for name, value in pretrained.items() if not torch.equal(noted[name], value)}


@pytest.mark.parametrize(
    "frozen", [{"trainer__freeze": "encoder"}, {"model__init_args__frozen": "true"}]
)
def test_a_frozen_encoder_stays_as_it_was(cohort, tmp_path, pretrained, frozen):
    assert main(arguments(cohort, tmp_path, **frozen)) == 0
    assert not moved(tmp_path, pretrained, 3)


def test_it_moves_from_its_epoch_on_across_resumes(cohort, tmp_path, pretrained, monkeypatch):
    monkeypatch.setenv("FAIL_NOTES", str(tmp_path))
    run = tmp_path / "run"
    resume = ["train", "--out", str(run), "--resume", "--trust-code"]
    first = arguments(cohort, tmp_path, trainer__freeze="encoder", trainer__unfreeze_epoch=3)
    for command in (first, resume):
        with pytest.raises(ZeroDivisionError):
            main(command)
    (tmp_path / "encoder.safetensors").unlink()
    assert main(resume) == 0
    assert not moved(tmp_path, pretrained, 2)
    assert moved(tmp_path, pretrained, 3) == set(pretrained)

    row = read_table(run / "predictions.csv")[0]
    prediction = mi_dl.Predictor.load(run).predict(mi_dl.read_record(cohort / row["record"]))
    assert prediction.mi_probability == pytest.approx(float(row["mi_probability"]), abs=1e-3)


@pytest.mark.slow
def test_two_devices_unfreeze_together(cohort, tmp_path, pretrained):
    devices = {"trainer__devices": 2, "trainer__accelerator": "cpu", "trainer__unfreeze_epoch": 2}
    finish(fork(arguments(cohort, tmp_path, trainer__freeze="encoder", **devices)))
    assert not moved(tmp_path, pretrained, 1, rank=1)
    assert moved(tmp_path, pretrained, 3) == set(pretrained)
    first, second = (torch.load(tmp_path / f"3-{rank}.pt", weights_only=True) for rank in (0, 1))
    assert torch.equal(first["0.weight"], second["0.weight"])


@pytest.mark.parametrize(
    ("preset", "extra", "message"),
    [
        ("resnet-vcg", {"trainer.freeze": "member"}, "no part 'member'. Did you mean 'members'"),
        ("resnet-vcg", {"trainer.freeze": "*"}, "nothing to train"),
        ("resnet-vcg", {"trainer.unfreeze_epoch": 2}, "trainer.freeze names"),
        ("mees-paper", {"trainer.freeze": "a"}, "fitted without epochs"),
    ],
)
def test_a_mistake_is_named_before_the_data_is_read(tmp_path, preset, extra, message):
    with pytest.raises(UsageError, match=message):
        train(tmp_path / "absent", tmp_path / "run", preset, extra)


def test_settings_may_hold_a_class_and_numpy_numbers():
    plain = {"model.name": "own_code.Encoded", "trainer.max_epochs": 3, "trainer.weight_decay": 0.5}
    given = dict(zip(plain, (Encoded, np.int64(3), np.float32(0.5)), strict=True))
    assert config_text(load_config("resnet", given)) == config_text(load_config("resnet", plain))
    with pytest.raises(UsageError, match="top level"):
        load_config("resnet", {"model.name": type("Local", (Encoded,), {})})
