"""Callbacks, loggers, clipping, early stopping, the best epoch and checkpoints within an epoch."""

import json
import signal
from pathlib import Path

import pytest
import torch
from processes import assert_same_weights, finish, start
from small_runs import MI_DL, metrics, settings, train, train_arguments

import mi_dl
from mi_dl.training.checkpoints import network_weights, read_checkpoint

TESTS = str(Path(__file__).parent.parent)
# Augmentation and dropout draw random numbers at every step.
RANDOM = {"trainer.batch_size": 2, "trainer.accelerator": "cpu"}


def item(class_path, **init_args):
    return {"class_path": class_path, "init_args": init_args}


def stage_file(run, name, stage="detection"):
    return run / "fold-1" / stage / name


def killed_and_resumed(command, notes, kills):
    notes.mkdir()
    environment = {"PYTHONPATH": TESTS, "KILL_NOTES": str(notes)}
    outputs = [finish(start(command, env=environment), -signal.SIGKILL) for _ in range(kills)]
    return "".join([*outputs, finish(start(command, env=environment))])


def test_kills_within_epochs_change_nothing(cohort, tmp_path):
    def command(name):
        callbacks = [
            item("own_code.Kill", steps=[8]),
            item("own_code.CountBatches", path=str(tmp_path / f"{name}.txt")),
        ]
        options = RANDOM | {
            "trainer.max_epochs": 40,
            "trainer.localization_epochs": 40,
            "trainer.patience": 2,
            "trainer.keep": "best",
            "trainer.checkpoint_steps": 1,
            "trainer.accumulate_grad_batches": 2,
            "trainer.gradient_clip_val": 0.5,
            "trainer.learning_rate": 0.2,
            "trainer.localization_learning_rate": 0.2,
            "trainer.callbacks": json.dumps(callbacks),
        }
        return [
            *MI_DL,
            *train_arguments(cohort, tmp_path / name, "resnet-vcg", options),
            "--resume",
        ]

    finish(start(command("whole"), env={"PYTHONPATH": TESTS}))
    output = killed_and_resumed(command("broken"), tmp_path / "notes", kills=2)
    assert "Resuming fold 1 detection in epoch 2, after step 8" in output
    assert "Resuming fold 1 localization in epoch 3, after step 8" in output
    assert output.count("stopped early") == 2

    whole, broken = tmp_path / "whole", tmp_path / "broken"
    assert_same_weights(whole, broken)
    assert_same_weights(whole, broken, "best.ckpt")
    assert metrics(whole) == metrics(broken)
    assert (tmp_path / "whole.txt").read_text() == (tmp_path / "broken.txt").read_text()

    losses = [e["validation_loss"] for e in metrics(whole)["history"] if e["stage"] == "detection"]
    best = read_checkpoint(stage_file(whole, "best.ckpt"))
    assert len(best["history"]) == losses.index(min(losses)) + 1 == len(losses) - 2
    for name, weight in mi_dl.load_network(whole / "model").named_parameters():
        assert torch.equal(weight, network_weights(best)[name])


def test_two_devices_resume_within_an_epoch(cohort, tmp_path):
    options = RANDOM | {"trainer.devices": 2, "trainer.checkpoint_minutes": 1e-8}
    options["trainer.callbacks"] = json.dumps([item("own_code.Kill", steps=[7])])
    whole, broken = (
        [*MI_DL, *train_arguments(cohort, tmp_path / name, "resnet-vcg", options), "--resume"]
        for name in ("whole", "broken")
    )
    finish(start(whole, env={"PYTHONPATH": TESTS}))
    assert "in epoch 2, after step 7" in killed_and_resumed(broken, tmp_path / "notes", kills=1)
    first, second = (
        read_checkpoint(stage_file(tmp_path / name, "last.ckpt")) for name in ("whole", "broken")
    )
    torch.testing.assert_close(first["state_dict"], second["state_dict"], rtol=0, atol=0)
    assert first["history"][1] == pytest.approx(second["history"][1])


def test_fewer_devices_go_on_from_the_same_place_in_the_epoch(cohort, tmp_path):
    counts = tmp_path / "counts.txt"
    callbacks = [item("own_code.Kill", steps=[2]), item("own_code.CountBatches", path=str(counts))]
    options = RANDOM | {"trainer.checkpoint_steps": 1, "trainer.callbacks": json.dumps(callbacks)}
    arguments = train_arguments(cohort, tmp_path / "run", "resnet-vcg", options)
    environment = {"PYTHONPATH": TESTS, "KILL_NOTES": str(tmp_path)}
    finish(start([*MI_DL, *arguments, "--trainer.devices=2"], env=environment), -signal.SIGKILL)
    train(cohort, tmp_path / "run", "resnet-vcg", options, resume=True)
    steps = len(mi_dl.BeatDataModule.from_config(tmp_path / "run/config.yaml").train_dataloader())
    # Two steps on two devices stand for four on one.
    assert int(counts.read_text().split()[0]) == 2 + (steps - 4) + steps


def test_lightnings_own_early_stopping_logger_and_averaging(cohort, tmp_path):
    callbacks = [
        item(
            "pytorch_lightning.callbacks.EarlyStopping",
            monitor="validation_loss",
            min_delta=9.0,
            patience=2,
        ),
        item("pytorch_lightning.callbacks.LearningRateMonitor", logging_interval="epoch"),
    ]
    options = {"trainer.max_epochs": 9, "trainer.callbacks": callbacks}
    options["trainer.loggers"] = [item("pytorch_lightning.loggers.CSVLogger", save_dir=tmp_path)]
    run = train(cohort, tmp_path / "run", "morphology", options)
    assert [epoch["epoch"] for epoch in metrics(run)["history"]] == [1, 2, 3] * 2
    headers = [
        path.read_text().split()[0] for path in tmp_path.glob("lightning_logs/*/metrics.csv")
    ]
    assert len(headers) == 2
    assert all("validation_kappa" in header and "lr-AdamW" in header for header in headers)

    # A stage that has stopped stays stopped, though its stage.json was never written.
    stage_file(run, "stage.json").unlink()
    before = stage_file(run, "last.ckpt").read_bytes()
    train(cohort, run, "morphology", options, resume=True)
    assert stage_file(run, "last.ckpt").read_bytes() == before


def test_weights_that_a_callback_averages_are_the_ones_kept(cohort, tmp_path):
    averaging = {"trainer.callbacks": "pytorch_lightning.callbacks.WeightAveraging"}
    plain, averaged = (
        read_checkpoint(
            stage_file(train(cohort, tmp_path / name, "morphology", options), "last.ckpt")
        )
        for name, options in (("plain", {}), ("averaged", averaging))
    )
    assert plain["history"][-1]["train_loss"] == averaged["history"][-1]["train_loss"]
    assert not torch.equal(*(network_weights(one)["head.weight"] for one in (plain, averaged)))


def test_clipping_and_accumulation_reach_the_optimizer(cohort, tmp_path, monkeypatch):
    norms = []

    def step(optimizer, closure):
        closure()
        grads = [p.grad for p in optimizer.param_groups[0]["params"]]
        norms.append(torch.nn.utils.get_total_norm(grads).item())

    monkeypatch.setattr(torch.optim.AdamW, "step", step)
    options = {"trainer.gradient_clip_val": 0.001, "trainer.accumulate_grad_batches": 100}
    train(cohort, tmp_path, "morphology", options | {"trainer.precision": "bf16-mixed"})
    assert norms == pytest.approx([0.001] * 4, rel=0.01)


def test_a_fast_dev_run_takes_one_step_a_stage_and_keeps_nothing(cohort, tmp_path):
    counts = tmp_path / "counts.txt"
    options = {"trainer.fast_dev_run": True, "split.scheme": "kfold", "split.k": 3}
    options["trainer.callbacks"] = [item("own_code.CountBatches", path=counts)]
    assert mi_dl.train("mmdcnn", tmp_path / "run", settings(cohort, extra=options)) is None
    assert counts.read_text().split() == ["1", "1"]
    assert list(tmp_path.iterdir()) == [counts]


def test_the_test_set_can_wait_for_the_end_of_a_search(cohort, small_run, tmp_path):
    result = mi_dl.train("mmdcnn", tmp_path, settings(cohort), test=False)
    assert result["validation"] == metrics(small_run)["validation"]
    assert "detection" not in result
    assert not {"metrics.json", "predictions.csv"} & {path.name for path in tmp_path.iterdir()}
    assert metrics(train(cohort, tmp_path, resume=True)) == metrics(small_run)
