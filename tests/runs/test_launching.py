"""Each way to start and stop a job, with real processes on the loopback interface."""

import json
import shlex
import signal
import sys
import time

import pytest
from processes import assert_same_weights, finish, fork, free_port, start
from small_runs import MI_DL, metrics, settings, train, train_arguments

from mi_dl.cli.main import main
from mi_dl.errors import UsageError
from mi_dl.training import launch

BY_BEAT = {"split.scheme": "kfold", "split.k": 2, "split.by": "beat"}

# No guard against being run again, as none should be needed.
SCRIPT = """
import gc; gc.disable()  # which shortens the imports
import json, sys, time, datetime, mi_dl
from mi_dl.runs import pipeline
from mi_dl.training import process_group
print("the script began")
process_group.STEP_TIMEOUT = datetime.timedelta(seconds=5)
export = pipeline.export_run
pipeline.export_run = lambda *arguments, **options: time.sleep(6) or export(*arguments, **options)
result = mi_dl.train("morphology-paper", "run", json.loads(sys.argv[1]))
print("the script ended", result["method"], __import__("torch").distributed.is_initialized())
"""


@pytest.fixture(scope="module")
def alone(long_cohort, tmp_path_factory):
    """The figures of one process. A KNN has the same weights on any number of them."""
    return metrics(
        train(long_cohort, tmp_path_factory.mktemp("alone"), "morphology-paper", BY_BEAT)
    )


def slurm(tasks, nodes=1, rank=0, local=0):
    numbers = {"NTASKS": tasks, "NNODES": nodes, "PROCID": rank, "LOCALID": local}
    return {f"SLURM_{name}": str(value) for name, value in numbers.items()}


@pytest.mark.parametrize(
    "tasks",
    [
        [slurm(2, 1, rank, rank) | {"SLURM_STEP_ID": "0"} for rank in (0, 1)],
        [slurm(2, 2, rank) for rank in (0, 1)],
    ],
    ids=["ntasks", "two machines"],
)
def test_slurm_gives_the_figures_of_one_process(long_cohort, alone, tmp_path, tasks):
    options = BY_BEAT | {"trainer.accelerator": "cpu"}
    command = [*MI_DL, *train_arguments(long_cohort, tmp_path, "morphology-paper", options)]
    port = {"MASTER_PORT": free_port()}
    first, *others = map(finish, [start(command, env=task | port) for task in tasks])
    assert "Training on 2 x CPU" in first
    assert "Report:" in first
    assert not any("Report:" in output for output in others)
    assert metrics(tmp_path) == alone


def test_a_batch_script_without_srun_is_refused(cohort, tmp_path, monkeypatch):
    for name, value in (
        slurm(8) | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    ).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(launch, "_PATIENCE_WITHOUT_SRUN", 1)
    with pytest.raises(UsageError, match=r"Only 1 of 8 processes.*Put srun"):
        train(cohort, tmp_path)


def test_one_slurm_task_with_two_devices(long_cohort, alone, tmp_path):
    """From a script, which runs once, and whose rank 0 works longer than a step may take."""
    options = settings(long_cohort, "morphology-paper", BY_BEAT | {"trainer.devices": 2})
    (tmp_path / "script.py").write_text(SCRIPT)
    output = finish(
        start([sys.executable, "script.py", json.dumps(options)], cwd=tmp_path, env=slurm(1))
    )
    assert output.count("the script began") == 1
    assert "the script ended morphology-paper False" in output
    assert metrics(tmp_path / "run") == alone


def stopping(steps):
    callback = {"class_path": "own_code.Signal", "init_args": {"steps": steps}}
    return {"trainer.batch_size": 2, "trainer.callbacks": json.dumps([callback])}


@pytest.fixture(scope="module")
def unbroken(cohort, tmp_path_factory):
    return train(cohort, tmp_path_factory.mktemp("unbroken"), "resnet-vcg", stopping([]))


@pytest.mark.parametrize(
    ("name", "step", "place"),
    [("SIGTERM", 11, "in epoch 2, after step 12"), ("SIGINT", 8, "after epoch 1")],
)
def test_a_signal_keeps_the_step_and_says_how_to_go_on(
    cohort, unbroken, tmp_path, monkeypatch, capsys, name, step, place
):
    run, before = tmp_path / "my run", signal.getsignal(signal.Signals[name])
    monkeypatch.setenv("SIGNAL", name)
    try:
        status = main(train_arguments(cohort, run, "resnet-vcg", stopping([step])))
    except SystemExit as stop:
        status = stop.code
    assert status == 128 + signal.Signals[name]
    assert signal.getsignal(signal.Signals[name]) == before

    monkeypatch.delenv("SIGNAL")
    command = capsys.readouterr().err.partition(f"Stopped by {name}.")[2].splitlines()[0]
    assert main(shlex.split(command.partition("mi-dl ")[2])) == 0
    output = capsys.readouterr().out
    assert f"Resuming fold 1 detection {place}" in output
    assert "samples/s  0:00:00 left" in output
    assert_same_weights(run, unbroken)
    starts = json.loads((run / "environment.json").read_text())["starts"]
    assert [len(starts), starts[0]["processes"]] == [2, 1]
    assert f"torch {starts[1]['versions']['torch']}" in output


def test_sigterm_while_preparing(long_cohort, tmp_path):
    options = {"data.cache": tmp_path / "cache"}
    process = fork(train_arguments(long_cohort, tmp_path / "run", "mmdcnn", options))
    while process.poll() is None and not any(tmp_path.glob("cache/.*.partial")):
        time.sleep(0.01)
    process.terminate()
    assert "Stopped by SIGTERM. Nothing had been trained" in finish(process, 143)
    assert not list(tmp_path.rglob("*.partial"))
