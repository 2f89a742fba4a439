"""Start, kill and wait for real training processes, on the loopback interface only."""

import os
import signal
import socket
import subprocess
import time
from contextlib import suppress

import pytest
import torch
from forked import Forked

from mi_dl.training.checkpoints import read_checkpoint

ENVIRONMENT = {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo", "MASTER_ADDR": "127.0.0.1"}


def start(command, **options):
    environment = os.environ | ENVIRONMENT | options.pop("env", {})
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen(command, env=environment, start_new_session=True, **output, **options)


def fork(arguments, env=None, prepare=None):
    """`mi-dl` without the wait for its imports, where what they see of the launch is no matter."""
    return Forked(arguments, os.environ | ENVIRONMENT | (env or {}), prepare)


def kill(process):
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    return process.communicate()[0]


def finish(process, status=0):
    try:
        output = process.communicate(timeout=300)[0]
    except subprocess.TimeoutExpired:
        pytest.fail(kill(process))
    assert process.returncode == status, output
    assert "Traceback" not in output, output
    return output


def kill_when(process, folder, pattern):
    deadline = time.monotonic() + 300
    while not any(folder.glob(pattern)) and process.poll() is None and time.monotonic() < deadline:
        time.sleep(0.002)
    output = kill(process)
    assert process.returncode == -signal.SIGKILL, output
    return output


def assert_same_weights(first, second, name="last.ckpt"):
    for stage in ("detection", "localization"):
        one, other = (read_checkpoint(r / "fold-1" / stage / name) for r in (first, second))
        torch.testing.assert_close(one["state_dict"], other["state_dict"], rtol=0, atol=0)
        assert one["history"] == other["history"]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])
