"""A process of a grid. It reads a cell from each line of its input, and answers with a line."""

import json
import logging
import os
import signal
import sys
import threading
import traceback
from pathlib import Path
from queue import SimpleQueue
from typing import IO, Any

from mi_dl.allocator import reuse_freed_memory
from mi_dl.errors import MiDlError
from mi_dl.progress import LogPrinter
from mi_dl.quick_import import import_quickly


def _listen(lines: IO[str], jobs: SimpleQueue[dict[str, Any]]) -> None:
    """The input ends only if the grid has died, and then nothing may go on writing its runs."""
    for line in lines:
        jobs.put(json.loads(line))
    if sys.platform != "win32" and os.getpgrp() == os.getpid():
        os.killpg(0, signal.SIGKILL)
    os._exit(1)


def _train(settings: dict[str, Any], folder: Path) -> None:
    from mi_dl.batches.prepared_cohort import label_fingerprints, open_cohort
    from mi_dl.config.loading import config_from_dict
    from mi_dl.inference.bundle import DESCRIPTION, MODEL_IN_RUN
    from mi_dl.runs.pipeline import train_run
    from mi_dl.runs.results import METRICS
    from mi_dl.training.run_folder import Run

    config, run = config_from_dict(settings), Run(folder, trust_code=True)
    if config.import_paths() and str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    if (folder / METRICS).exists() and (folder / MODEL_IN_RUN / DESCRIPTION).exists():
        # Its results stand only for the settings, the code and the data that it was trained with.
        run.check_usable(config, resume=True)
        run.check_own_features()
        run.check_data(label_fingerprints(*open_cohort(config.data, config.wanted), config))
    else:
        train_run(config, folder, resume=True)


def _outcome(job: dict[str, Any]) -> tuple[str | None, bool]:
    """Why it failed, and whether this process is fit to go on. A CUDA error may outlast a cell."""
    try:
        with Path(job["log"]).open("ab") as log:
            os.dup2(log.fileno(), 1)
            os.dup2(log.fileno(), 2)
        _train(job["config"], Path(job["folder"]))
    except MiDlError as error:
        print(error, flush=True)
        return str(error), True
    except Exception as error:  # a user's own code may raise anything
        traceback.print_exc()
        return f"{error!r}. {job['log']} has the traceback.", False
    return None, True


def main() -> None:
    # Copies, since the standard streams go to each cell's log, and a forked loader closes stdin.
    lines, answers = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    jobs: SimpleQueue[dict[str, Any]] = SimpleQueue()
    threading.Thread(target=_listen, args=(lines, jobs), daemon=True).start()
    logger = logging.getLogger("mi_dl")
    logger.addHandler(LogPrinter())
    logger.setLevel(logging.INFO)
    logger.propagate = False
    reuse_freed_memory()
    import_quickly("mi_dl.runs.pipeline")
    while True:
        cause, goes_on = _outcome(jobs.get())
        print(json.dumps([cause, goes_on]), file=answers, flush=True)
        if not goes_on:
            os._exit(1)


if __name__ == "__main__":
    main()
