"""`mi-dl` in a process of its own, forked from a server that has already imported torch."""

import gc
import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["mi_dl.cli.runs", "onnxscript"])


def _run(arguments, environment, output, prepare):
    gc.freeze()
    os.setsid()
    os.environ.clear()
    os.environ.update(environment)
    log = os.open(output, os.O_WRONLY | os.O_APPEND)
    for stream in (sys.stdout, sys.stderr):
        os.dup2(log, stream.fileno())

    import quick_tracing
    import torch

    from mi_dl.cli.main import main

    torch.set_num_threads(int(environment["OMP_NUM_THREADS"]))
    quick_tracing.install(Path(environment[quick_tracing.FOLDER_VARIABLE]))
    if prepare:
        prepare()
    sys.exit(main(arguments))


class Forked:
    """As much of `subprocess.Popen` as the tests use. `prepare` runs first, in the new process."""

    def __init__(self, arguments, environment, prepare=None):
        handle, self._output = tempfile.mkstemp()
        os.close(handle)
        job = arguments, environment, self._output, prepare
        self._process = _CONTEXT.Process(target=_run, args=job)
        self._process.start()
        self.pid, self.terminate = self._process.pid, self._process.terminate

    @property
    def returncode(self):
        return self._process.exitcode

    def poll(self):
        return self.returncode

    def communicate(self, timeout=None):
        self._process.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired("mi-dl", timeout)
        output = Path(self._output).read_text()
        Path(self._output).unlink()
        return output, None
