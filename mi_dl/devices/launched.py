"""The life of a process that `launch_processes` has started."""

import logging
import os
import signal
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import torch
from torch import distributed

from mi_dl.devices.mailbox import LogForwarder, Mailbox
from mi_dl.devices.stopping import Stopped, StopSignals
from mi_dl.errors import MiDlError
from mi_dl.progress import LogPrinter


def _leave(status: int) -> NoReturn:
    """Without Python's tidying up, in which NCCL would wait for processes that are gone."""
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)


def _obey(number: int, received: list[int]) -> None:
    """A second Ctrl-C must work even if the main thread is stuck."""
    if received and number == signal.SIGINT:
        os._exit(128 + number)
    received.append(number)
    signal.raise_signal(number)


def _end_if_orphaned(launcher: int) -> None:
    """Each process has a session of its own, so whatever killed the launcher has missed it."""
    if sys.platform != "win32" and os.getppid() != launcher:
        os.killpg(0, signal.SIGKILL)


def serve(folder: str, work: Callable[[dict[str, Any], StopSignals], Any]) -> None:
    mailbox, signals, received = Mailbox(Path(folder)), StopSignals(), list[int]()
    given, name = mailbox.get("job"), f"outcome-{os.environ['RANK']}"
    logger = logging.getLogger("mi_dl")
    logger.addHandler(LogPrinter() if given["prints"] else LogForwarder(mailbox))
    logger.setLevel(given["log_level"])
    if given["threads"]:
        torch.set_num_threads(given["threads"])

    def fail(outcome: dict[str, Any] | None, status: int) -> NoReturn:
        signals.ignore()
        if outcome:
            mailbox.put(name, outcome)
        _leave(status)

    with mailbox.following(
        "signals", lambda n: _obey(n, received), lambda: _end_if_orphaned(given["launcher"])
    ):
        try:
            signals.install(deferring=False)
            result = work(given["job"], signals)
            signals.ignore()
        except Stopped as stop:
            fail({"signal": stop.number}, 128 + stop.number)
        except MiDlError as error:
            fail({"error": type(error).__name__, "message": str(error)}, 1)
        except BaseException:
            traceback.print_exc()
            fail(None, 1)
    mailbox.put(name, {"result": result})
    distributed.destroy_process_group()  # as all of them now do
