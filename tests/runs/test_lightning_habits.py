"""Callbacks, loggers, clipping, early stopping, the best epoch and checkpoints within an epoch."""

import json
import shutil
import signal

import pytest
import torch
from processes import assert_same_weights, finish, fork
from small_runs import metrics, settings, train, train_arguments

import mi_dl
from mi_dl.cli.main import main
from mi_dl.training.checkpoints import network_weights, read_checkpoint

# Augmentation and dropout draw random numbers at every step.
RANDOM = {"trainer.batch_size": 2, "trainer.accelerator": "cpu"}


def item(class_path, **init_args):
    return {"class_path": class_path, "init_args": init_args}


def stage_file(run, name, stage="detection"):
    return run / "fold-1" / stage / name


@pytest.mark.slow
def test_kills_within_epochs_change_nothing(cohort, tmp_path, capsys, one_thread):
    def arguments(name):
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
        return [*train_arguments(cohort, tmp_path / name, "resnet-vcg", options), "--resume"]

    command, environment = arguments("broken"), {"KILL_NOTES": str(tmp_path)}
    finish(fork(command, env=environment), -signal.SIGKILL)
    output = finish(fork(command, env=environment), -signal.SIGKILL)
    assert main(arguments("broken")) == 0
    output += capsys.readouterr().out
    assert "Resuming fold 1 detection in epoch 2, after step 8" in output
    assert "Resuming fold 1 localization in epoch 3, after step 8" in output
    assert output.count("stopped early") == 2
    assert main(arguments("whole")) == 0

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


@pytest.mark.slow
def test_two_devices_stop_within_an_epoch_and_resume_on_two_or_one(
    cohort, tmp_path, monkeypatch, one_thread
):
    """The MLP's dropout draws other random numbers on each device."""
    counts = tmp_path / "counts.txt"
    callbacks = [
        item("own_code.Signal", steps=[1]),
        item("own_code.CountBatches", path=str(counts)),
    ]
    options = {"trainer.batch_size": 8, "trainer.accelerator": "cpu", "trainer.max_epochs": 1}
    options["trainer.callbacks"] = json.dumps(callbacks)
    whole, broken, fewer = (tmp_path / name for name in ("whole", "broken", "fewer"))

    def on_two(run):
        return [
            *train_arguments(cohort, run, "morphology", options),
            "--trainer.devices=2",
            "--resume",
        ]

    output = finish(fork(on_two(broken), env={"SIGNAL": "SIGTERM"}), 143)
    assert output.count("--resume --trust-code") == 1

    train(cohort, shutil.copytree(broken, fewer), "morphology", options, resume=True)
    steps = len(mi_dl.BeatDataModule.from_config(fewer / "config.yaml").train_dataloader())
    # Two steps on two devices stand for four on one.
    assert int(counts.read_text().split()[0]) == 2 + (steps - 4)

    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    assert main(on_two(broken)) == main(on_two(whole)) == 0
    first, second = (read_checkpoint(stage_file(run, "last.ckpt")) for run in (whole, broken))
    torch.testing.assert_close(first["state_dict"], second["state_dict"], rtol=0, atol=0)
    assert first["history"][0] == pytest.approx(second["history"][0], nan_ok=True)


def test_a_checkpoint_falls_due_by_the_clock(cohort, tmp_path, monkeypatch):
    def fail_in_the_third_step(module, batch, batch_idx):
        if batch_idx == 2:
            raise ZeroDivisionError

    monkeypatch.setattr(mi_dl.StageModule, "on_train_batch_start", fail_in_the_third_step)
    for minutes in (1e-8, 10):
        with pytest.raises(ZeroDivisionError):
            train(
                cohort,
                tmp_path / str(minutes),
                "morphology",
                {"trainer.checkpoint_minutes": minutes},
            )
    assert read_checkpoint(stage_file(tmp_path / "1e-08", "last.ckpt"))["global_step"] == 2
    assert not stage_file(tmp_path / "10", "last.ckpt").exists()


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


@pytest.mark.parametrize("stochastic", [False, True])
def test_averaging_resumes_exactly_or_warns(stochastic, cohort, tmp_path, monkeypatch, caplog):
    averaging = item("pytorch_lightning.callbacks.WeightAveraging")
    if stochastic:
        averaging = item("pytorch_lightning.callbacks.StochasticWeightAveraging", swa_lrs=0.01)
    options = {"trainer.callbacks": [averaging, item("own_code.FailOnce", steps=[12])]}
    options |= {"trainer.max_epochs": 5, "targets": "mi", "trainer.schedule": "constant"}
    monkeypatch.setenv("FAIL_NOTES", str(tmp_path))
    with pytest.raises(ZeroDivisionError):
        train(cohort, tmp_path / "broken", "morphology", options)
    runs = [train(cohort, tmp_path / n, "morphology", options, True) for n in ("broken", "whole")]
    assert caplog.text.count("does not equal an unbroken one") == stochastic
    if not stochastic:
        weights = (network_weights(read_checkpoint(stage_file(run, "last.ckpt"))) for run in runs)
        torch.testing.assert_close(*weights, rtol=0, atol=0)
