"""Have torchrun's launcher start one process a device, watch them, and end all if one fails."""

import logging
import os
import signal
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from torch.distributed.elastic.multiprocessing import DefaultLogsSpecs
from torch.distributed.elastic.multiprocessing.errors import ChildFailedError
from torch.distributed.launcher.api import LaunchConfig, elastic_launch

from mi_dl import errors
from mi_dl.config.settings import TrainerSettings
from mi_dl.devices.hardware import choose_device
from mi_dl.devices.launch import Launch, variable_kept
from mi_dl.devices.mailbox import Mailbox, log_again
from mi_dl.devices.process_group import NcclError
from mi_dl.devices.stopping import Stopped, handling_stop_signals
from mi_dl.errors import ProcessLostError
from mi_dl.notebook import in_notebook
from mi_dl.progress import LogPrinter

# Not this process's own command: that may be a user's script, or an .exe that Python cannot run.
_PROGRAM = (
    "import importlib, sys; entry, mailbox, *sys.path[:] = sys.argv[1:]; "
    "importlib.import_module(entry).main(mailbox)"
)


def _config(launch: Launch, logs: Path) -> LaunchConfig:
    nodes, timeout = launch.size // launch.to_start, round(launch.patience)
    # Only c10d can take a free port, and only static lets each machine say which it is.
    rendezvous: dict[str, Any] = {
        "rdzv_backend": "static",
        "rdzv_configs": {"rank": launch.rank // launch.to_start, "timeout": timeout},
    }
    if nodes == 1:
        rendezvous = {"rdzv_backend": "c10d", "rdzv_configs": {"is_host": True}}
        rendezvous["local_addr"] = launch.host
    return LaunchConfig(
        min_nodes=nodes,
        max_nodes=nodes,
        nproc_per_node=launch.to_start,
        rdzv_endpoint=f"{launch.host}:{launch.port}",
        **rendezvous,
        run_id="mi_dl",
        max_restarts=0,
        logs_specs=DefaultLogsSpecs(str(logs)),
        # It would allow a checkpoint 30 s, and end a job that nohup protects.
        signals_to_handle="",
    )


@contextmanager
def _launcher_leaving_no_trace() -> Iterator[None]:
    """It logs every ended process as an error, with advice for users of torchrun."""
    prefixes = ("torch.distributed.elastic", "torch.distributed.launcher")
    with ExitStack() as undo:
        for name in [name for name in logging.root.manager.loggerDict if name.startswith(prefixes)]:
            logger = logging.getLogger(name)
            undo.callback(setattr, logger, "disabled", logger.disabled)
            logger.disabled = True
        undo.enter_context(variable_kept("TORCHELASTIC_SIGNALS_TO_HANDLE"))
        yield


def _surroundings() -> dict[str, Any]:
    """What the processes take over from this one."""
    logger = logging.getLogger("mi_dl")
    printing = any(isinstance(handler, LogPrinter) for handler in logger.handlers)
    return {
        "launcher": os.getpid(),
        "threads": None if "OMP_NUM_THREADS" in os.environ else torch.get_num_threads(),
        "log_level": logger.getEffectiveLevel(),
        # Lines that came by way of this process would run into the progress bars.
        "prints": printing and sys.stderr.isatty() and not in_notebook(),
    }


def _how_it_ended(status: int) -> str:
    if status >= 0:
        return f"ended with status {status}; its own message is above"
    cause = ", as when memory runs out" if -status == getattr(signal, "SIGKILL", None) else ""
    return f"was ended by {signal.Signals(-status).name}{cause}"


def _cause(mailbox: Mailbox, failures: Mapping[int, Any], asked: list[int]) -> BaseException:
    """Of all that the processes say as they end, what began it. `failures` has that order."""
    outcomes = {rank: mailbox.get(f"outcome-{rank}") for rank in failures}
    said = [outcome for outcome in outcomes.values() if outcome]
    for outcome in said:
        if outcome.get("error") not in (None, ProcessLostError.__name__, NcclError.__name__):
            return getattr(errors, outcome["error"], errors.MiDlError)(outcome["message"])
    if asked:
        return Stopped(asked[0])
    stops = [outcome["signal"] for outcome in said if "signal" in outcome]
    for rank, failure in failures.items():
        # SIGTERM is how the launcher ends the rest.
        if not outcomes[rank] and not (said and failure.exitcode == -signal.SIGTERM):
            return ProcessLostError(
                f"Process {rank} of this job {_how_it_ended(failure.exitcode)}."
            )
    # No process has died, so a failure of NCCL's is the cause, and the others' words its effect.
    first = next((one for one in said if one.get("error") == NcclError.__name__), said[0])
    return Stopped(stops[0]) if "signal" in first else ProcessLostError(first["message"])


def launch_processes(
    settings: TrainerSettings, launch: Launch, entry: str, job: Mapping[str, Any]
) -> Any:
    """Run `main` of the module `entry` in each, and return or raise what rank 0 would.

    This process takes no part, so it can end the job whatever becomes of the others.
    """
    choose_device(settings, launch, quiet=True)  # which refuses before any process is started
    asked: list[int] = []
    with TemporaryDirectory(prefix="mi_dl-") as folder, _launcher_leaving_no_trace():
        mailbox = Mailbox(Path(folder))
        mailbox.put("job", {"job": job, **_surroundings()})

        def pass_on(number: int, frame: object) -> None:
            asked.append(number)
            mailbox.append("signals", number)

        start = elastic_launch(_config(launch, Path(folder)), sys.executable)
        with mailbox.following("log", log_again), handling_stop_signals(pass_on):
            try:
                start("-c", _PROGRAM, entry, folder, *map(os.path.abspath, sys.path))
            except ChildFailedError as error:
                raise _cause(mailbox, error.failures, asked) from None
            except torch.distributed.DistError as error:
                raise (Stopped(asked[0]) if asked else launch.cannot_meet(error)) from error
        return (mailbox.get("outcome-0") or {}).get("result")
