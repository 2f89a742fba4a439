"""A second process for the HDF5 and Parquet libraries.

On a damaged file they can abort or loop for ever, and print parts of it. Here that costs one
refusal instead of the whole batch. The process starts with the first such file and serves the rest.
"""

import atexit
import faulthandler
import json
import os
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import IO, Any, TypeVar, cast

import numpy as np

from mi_dl.errors import RecordError
from mi_dl.records.failures import explained
from mi_dl.records.record import Record

_Result = TypeVar("_Result")

_SECONDS = 60.0
_BYTES_A_SECOND = 1e6


class _Worker:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        self._owner = os.getpid()
        atexit.register(self.stop)

    def ask(self, request: dict[str, Any]) -> Any:
        with self._lock:
            if self._process is None or self._process.poll() is not None:
                self.stop()
                self._process = _start()
            try:
                _send(cast(IO[bytes], self._process.stdin), request)
                reply = _receive(cast(IO[bytes], self._process.stdout))
            except BaseException as error:  # also Ctrl-C, which leaves half an answer in the pipe
                self.stop()
                if not isinstance(error, OSError | ValueError):
                    raise
                raise RecordError(
                    "the library that reads this format crashed or got stuck on it, so it is "
                    "damaged or too large for the memory. Copy or save it again."
                ) from None
            if "error" in reply:
                raise RecordError(reply["error"])
            return reply["result"]

    def stop(self) -> None:
        process, self._process = self._process, None
        if process is not None and self._owner == os.getpid():
            with suppress(OSError), process:
                process.kill()


@cache
def _worker(process_id: int) -> _Worker:
    """One for each process, since a forked one must not talk on its parent's pipes."""
    return _Worker()


def _start() -> "subprocess.Popen[bytes]":
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
    )


def call(function: Callable[..., _Result], path: Path, *arguments: Any) -> _Result:
    """`function(path, *arguments)`. All are JSON values, but the result may be a Record."""
    request = {
        "function": [function.__module__, function.__name__],
        "path": str(path.absolute()),
        "arguments": arguments,
        "seconds": _SECONDS + path.stat().st_size / _BYTES_A_SECOND,
    }
    return cast(_Result, _worker(os.getpid()).ask(request))


def _send(stream: IO[bytes], message: dict[str, Any]) -> None:
    samples = b""
    if isinstance(record := message.get("result"), Record):
        samples = record.signal.tobytes()
        message = {"record": vars(record) | {"signal": record.signal.shape}}
    stream.writelines([json.dumps(message).encode(), b"\n", samples])
    stream.flush()


def _receive(stream: Any) -> dict[str, Any]:
    message: dict[str, Any] = json.loads(stream.readline())
    if fields := message.get("record"):
        signal = np.empty(fields["signal"], np.float32)
        if stream.readinto(signal.data) != signal.nbytes:
            raise ValueError("the answer is cut short")
        message["result"] = Record(
            **fields | {"signal": signal, "warnings": tuple(fields["warnings"])}
        )
    return message


def _serve() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that nothing a library prints gets among them
    for line in sys.stdin.buffer:
        request = json.loads(line)
        module, name = request["function"]
        function = getattr(import_module(module), name)
        faulthandler.dump_traceback_later(request["seconds"], exit=True)
        try:
            with explained():
                reply = {"result": function(Path(request["path"]), *request["arguments"])}
        except RecordError as error:
            reply = {"error": str(error)}
        faulthandler.cancel_dump_traceback_later()
        _send(answers, reply)


if __name__ == "__main__":
    _serve()
