"""Each way to start and stop a job, with real processes on the loopback interface."""

import json
import os
import re
import shlex
import signal
import sys
import time
from pathlib import Path

import own_code
import pytest
import torch
from processes import assert_same_weights, finish, fork, free_port, start
from small_runs import MI_DL, metrics, settings, train, train_arguments

from mi_dl.cli.main import main
from mi_dl.devices import launch
from mi_dl.errors import UsageError

BY_BEAT = {"split.scheme": "kfold", "split.k": 2, "split.by": "beat"}

# No guard against being run again, as none should be needed.
SCRIPT = """
import gc; gc.disable()  # which shortens the imports
import json, logging, os, signal, sys, mi_dl
from mi_dl.runs import pipeline
print("the script began")
logging.basicConfig(format="logged: %(message)s")
logging.getLogger("mi_dl").setLevel(logging.INFO)
state = lambda: (dict(os.environ), list(map(signal.getsignal, signal.valid_signals())))
before = state()
result = mi_dl.train("morphology-paper", "run", json.loads(sys.argv[1]))
print("the script ended", result["method"], state() == before)
"""


@pytest.fixture(autouse=True)
def heeds_ctrl_c():
    """A shell's background job inherits an ignored SIGINT, which training leaves ignored."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.fixture(scope="module")
def alone(long_cohort, tmp_path_factory):
    """The metrics of one process. A KNN has the same weights on any number of them."""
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
@pytest.mark.slow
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
    with pytest.raises(UsageError, match=r"The 8 processes did not meet.*Put srun"):
        train(cohort, tmp_path)


@pytest.mark.slow
def test_one_slurm_task_with_two_devices(long_cohort, alone, tmp_path):
    """From a script, which runs once, gets the log and the result, and is left as it was."""
    options = settings(long_cohort, "morphology-paper", BY_BEAT | {"trainer.devices": 2})
    (tmp_path / "script.py").write_text(SCRIPT)
    output = finish(
        start([sys.executable, "script.py", json.dumps(options)], cwd=tmp_path, env=slurm(1))
    )
    assert output.count("the script began") == 1
    assert "the script ended morphology-paper True" in output
    assert output.count("logged: Training on 2 x CPU") == 1
    assert metrics(tmp_path / "run") == alone


@pytest.mark.slow
def test_two_machines_by_hand_agree_on_a_precision_and_wait_for_rank_0(cohort, tmp_path):
    """Rank 1 would choose bfloat16, and rank 0 exports for longer than a step may take."""
    notes = {"class_path": "own_code.NoteWeights", "init_args": {"folder": str(tmp_path)}}
    options = {"trainer.num_nodes": 2, "trainer.accelerator": "cpu"}
    options["trainer.callbacks"] = json.dumps([notes])
    command, port = train_arguments(cohort, tmp_path / "run", "morphology", options), free_port()
    processes = [
        fork(command, {"MASTER_PORT": port, "NODE_RANK": str(rank)}, own_code.be_unlike_the_other)
        for rank in (0, 1)
    ]
    assert "in 32-true" in finish(processes[0]) + finish(processes[1])
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    assert first.pop("precision") == second.pop("precision") == "32-true"
    torch.testing.assert_close(first, second, rtol=0, atol=0)


@pytest.mark.slow
def test_two_machines_that_each_launch_two(long_cohort, alone, tmp_path):
    options = BY_BEAT | {"trainer.num_nodes": 2, "trainer.devices": 2, "trainer.accelerator": "cpu"}
    command, port = train_arguments(long_cohort, tmp_path, "morphology-paper", options), free_port()
    machines = [fork(command, {"MASTER_PORT": port, "NODE_RANK": str(node)}) for node in (0, 1)]
    first, second = map(finish, machines)
    assert "Training on 4 x CPU" in first
    assert "Report:" in first
    assert not second
    assert metrics(tmp_path) == alone


@pytest.mark.slow
@pytest.mark.parametrize("group", ["training", "waiting"])
def test_processes_that_cannot_connect_name_the_remedy(cohort, tmp_path, group):
    """Beside NCCL, or a script's own group, the group for waiting is the first to need Gloo."""
    options = {"trainer.num_nodes": 2, "trainer.accelerator": "cpu"}
    command, port = train_arguments(cohort, tmp_path, "morphology", options), free_port()
    prepare = own_code.join_a_group_first if group == "waiting" else None
    variables = {"MASTER_PORT": port, "GLOO_SOCKET_IFNAME": "absent0"}
    machines = [fork(command, variables | {"NODE_RANK": str(node)}, prepare) for node in (0, 1)]
    outputs = [finish(machine, 2) for machine in machines]
    assert re.search(r"could not connect.*absent0.*set GLOO_SOCKET_IFNAME", outputs[0])
    assert not any("has ended" in output for output in outputs)


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["ours", "srun"])
def test_the_processes_of_a_machine_divide_its_threads(cohort, tmp_path, launcher):
    notes = {"class_path": "own_code.NoteThreads", "init_args": {"folder": str(tmp_path)}}
    options = {"trainer.devices": 2, "trainer.accelerator": "cpu"}
    options["trainer.callbacks"] = json.dumps([notes])
    command = train_arguments(cohort, tmp_path / "run", "morphology", options)
    step = {"SLURM_STEP_ID": "0", "MASTER_PORT": free_port()}
    tasks = [slurm(2, 1, rank, rank) | step for rank in (0, 1)] if launcher == "srun" else [{}]
    processes = [fork(command, task, own_code.take_two_threads_unannounced) for task in tasks]
    assert "Training on 2 x CPU, 1 threads" in "".join(map(finish, processes))
    assert [(tmp_path / f"{rank}.threads").read_text() for rank in (0, 1)] == ["1", "1"]


def is_alive(pid):
    status = Path(f"/proc/{pid}/stat")
    return status.exists() and status.read_text().rpartition(") ")[2][0] != "Z"


def two_ranks_in_training(cohort, folder, extra=None):
    notes = {"class_path": "own_code.NoteProcess", "init_args": {"folder": str(folder)}}
    options = {"trainer.devices": 2, "trainer.accelerator": "cpu", "trainer.max_epochs": 10_000}
    options |= {"trainer.callbacks": json.dumps([notes])} | (extra or {})
    process = fork(train_arguments(cohort, folder / "run", "morphology", options))
    while len(list(folder.glob("*.pid"))) < 2:
        assert process.poll() is None, process.communicate()[0]
        time.sleep(0.05)
    return process, [int((folder / f"{rank}.pid").read_text()) for rank in (0, 1)]


@pytest.mark.slow
def test_one_rank_stuck_and_another_killed_ends_the_job(cohort, tmp_path):
    """NCCL leaves a rank that has lost its peer blocked and deaf, as SIGSTOP does."""
    process, ranks = two_ranks_in_training(cohort, tmp_path)
    os.kill(ranks[0], signal.SIGSTOP)
    os.kill(ranks[1], signal.SIGKILL)
    output = process.communicate(timeout=60)[0]
    assert process.returncode == 1
    assert "Process 1 of this job was ended by SIGKILL, as when memory runs out." in output
    assert f"To go on: mi-dl train --out {tmp_path / 'run'} --resume" in output
    assert "Traceback" not in output
    assert not any(map(is_alive, ranks))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_signal_to_the_launcher_reaches_every_rank(cohort, tmp_path, name):
    number = signal.Signals[name]
    process, ranks = two_ranks_in_training(cohort, tmp_path, {"trainer.num_workers": 1})
    children = [Path(f"/proc/{pid}/task/{pid}/children").read_text().split() for pid in ranks]
    workers = [int(pid) for own in children for pid in own]
    assert workers
    # A cluster sends SIGTERM to each process of a job, and so also to the loaders' workers.
    for pid in [process.pid, *([*workers, *ranks] if name == "SIGTERM" else [])]:
        os.kill(pid, number)
    output = finish(process, -number if name == "SIGKILL" else 128 + number)
    if name != "SIGKILL":
        assert output.count(f"Stopped by {name}. What was trained is kept") == 1
        assert (tmp_path / "run" / "fold-1" / "detection" / "last.ckpt").exists()
    deadline = time.monotonic() + 60
    while any(map(is_alive, ranks + workers)):
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.slow
def test_an_error_of_every_rank_is_told_once_with_its_status(cohort, tmp_path):
    (tmp_path / "notes.txt").touch()
    arguments = train_arguments(cohort, tmp_path, "morphology", {"trainer.devices": 2})
    assert finish(fork(arguments), 2).count("not empty, and not a run") == 1


@pytest.mark.slow
def test_evaluate_on_two_devices(small_run, tmp_path):
    finish(fork(["evaluate", str(small_run), f"--out={tmp_path}", "--trainer.devices=2"]))
    assert metrics(tmp_path) == metrics(small_run)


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


@pytest.mark.slow
def test_sigterm_while_preparing(long_cohort, tmp_path):
    options = {"data.cache": tmp_path / "cache"}
    process = fork(train_arguments(long_cohort, tmp_path / "run", "mmdcnn", options))
    while process.poll() is None and not any(tmp_path.glob("cache/.*.partial")):
        time.sleep(0.01)
    process.terminate()
    assert "Stopped by SIGTERM. Nothing had been trained" in finish(process, 143)
    assert not list(tmp_path.rglob("*.partial"))
