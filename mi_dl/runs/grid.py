"""Train the cells of a grid, each device taking the next one that is left."""

import json
import os
import subprocess
import sys
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from queue import SimpleQueue

import torch

from mi_dl.config.grids import Cell
from mi_dl.config.settings import Config, TrainerSettings
from mi_dl.devices.launch import find_launch
from mi_dl.errors import MiDlError, UsageError
from mi_dl.evaluation.experiments import Experiment
from mi_dl.locks import locked
from mi_dl.runs.results import read_results
from mi_dl.storage import writing

_WORKER = "mi_dl.runs.grid_worker"
_SECONDS_TO_CHECKPOINT = 60


def run_folder(out: Path, cell: Cell) -> Path:
    return out / "runs" / cell.name


def log_file(out: Path, cell: Cell) -> Path:
    return out / "logs" / f"{cell.name}.log"


class _Worker:
    """A process that trains one cell after another on its device, and is replaced if it dies.

    So a cell that crashes or exhausts the memory takes no other with it.
    """

    def __init__(self, gpu: int | None, threads: int | None) -> None:
        self._gpu, self._threads, self._stopped = gpu, threads, False
        self._process: subprocess.Popen[str] | None = None

    def _started(self) -> subprocess.Popen[str]:
        limit = {"OMP_NUM_THREADS": str(self._threads)} if self._threads else {}
        return subprocess.Popen(
            [sys.executable, "-P", "-m", _WORKER],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=limit | os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            text=True,
            start_new_session=True,  # Ctrl-C reaches it only through `stop`, and so only once
        )

    def train(self, config: Config, folder: Path, log: Path) -> str | None:
        """Return why it failed, if it did."""
        if self._stopped:
            return "Stopped."
        process = self._process = self._process or self._started()
        if self._stopped:  # while it was starting
            process.terminate()
        assert process.stdin
        assert process.stdout
        gpus = None if self._gpu is None else (self._gpu,)
        own = replace(config, trainer=replace(config.trainer, gpus=gpus, devices="auto"))
        job = {"config": own.to_dict(), "folder": str(folder), "log": str(log)}
        with suppress(OSError):
            print(json.dumps(job), file=process.stdin, flush=True)
        cause, goes_on = json.loads(process.stdout.readline() or "[null, false]")
        if goes_on:
            return cause
        self._end(process)
        self._process = None
        status = process.returncode
        ending = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
        return cause or f"Its process {ending}. Signal 9 usually means that the memory ran out."

    @staticmethod
    def _end(process: subprocess.Popen[str]) -> None:
        with suppress(subprocess.TimeoutExpired):
            process.wait(_SECONDS_TO_CHECKPOINT)
        process.kill()
        with suppress(OSError), process:  # closes its pipes
            pass

    def stop(self) -> None:
        """A cell that is training writes a checkpoint first."""
        self._stopped = True
        if process := self._process:
            process.terminate()

    def close(self) -> None:
        if process := self._process:
            self._end(process)


def _workers(settings: TrainerSettings) -> list[_Worker]:
    if find_launch(replace(settings, gpus=None, devices="auto"), os.environ).size > 1:
        raise UsageError(
            "A grid starts its own processes on one machine. Run it as a single task, and name "
            "its GPUs with --trainer.gpus."
        )
    count = settings.device_count or 1
    gpus: Sequence[int | None] = settings.gpus or [None] * count
    may_use_cuda = settings.accelerator in ("auto", "gpu", "cuda")
    present = torch.cuda.device_count() if may_use_cuda and torch.cuda.is_available() else 0
    # A worker without its GPU would fail one cell after another, faster than the others train.
    if settings.gpus and max(settings.gpus) >= present:
        raise UsageError(
            f"trainer.gpus names GPU {max(settings.gpus)}, but torch sees {present} GPUs, which it "
            "numbers from 0. `mi-dl doctor` says more."
        )
    if count > 1 and present and not settings.gpus:
        gpus = [number % present for number in range(count)]
    threads = max(torch.get_num_threads() // count, 1) if count > 1 else None
    return [_Worker(gpu, threads) for gpu in gpus]


@contextmanager
def _holding(out: Path) -> Iterator[None]:
    if out.is_file() or (any(out.glob("[!.]*")) and not (out / "logs").is_dir()):
        raise UsageError(f"{out}: not empty, and not a grid's folder. Choose another --out.")
    with ExitStack() as held:
        with writing(out):
            (out / "logs").mkdir(parents=True, exist_ok=True)
            risk = "See to it that no other job writes this grid."
            held.enter_context(locked(out / ".lock", risk, "another process is running this grid."))
        yield


def _checked_config(cell: Cell) -> Config:
    config = cell.config()
    if config.trainer.fast_dev_run or not config.split.test_fraction:
        raise UsageError(
            "A grid compares test results, so it cannot use trainer.fast_dev_run or "
            "split.test_fraction 0."
        )
    if not config.data.roots:
        raise UsageError("No data is given. Add --data.root DIR.")
    return config


def train_cells(cells: Sequence[Cell], out: Path) -> Generator[tuple[Cell, str | None]]:
    """Yield each cell as it ends, with the cause if it failed. Earlier work in `out` is resumed."""
    configs, refused = {}, []
    for cell in cells:
        try:
            configs[cell.name] = _checked_config(cell)
        except MiDlError as error:
            refused.append((cell, error))
    if not configs:
        raise refused[0][1]
    workers = _workers(next(iter(configs.values())).trainer)
    idle: SimpleQueue[_Worker] = SimpleQueue()

    def train(cell: Cell) -> tuple[Cell, str | None]:
        worker = idle.get()
        try:
            return cell, worker.train(
                configs[cell.name], run_folder(out, cell), log_file(out, cell)
            )
        finally:
            idle.put(worker)

    for worker in workers:
        idle.put(worker)
    with _holding(out), ThreadPoolExecutor(len(workers)) as threads:
        try:
            started = [threads.submit(train, cell) for cell in cells if cell.name in configs]
            yield from ((cell, str(error)) for cell, error in refused)
            yield from (done.result() for done in as_completed(started))
        finally:
            for worker in workers:
                worker.stop()
            for worker in workers:
                worker.close()


def experiments_of(cells: Sequence[Cell], out: Path) -> list[Experiment]:
    """Of finished cells, in their order."""
    groups: dict[str, list[Cell]] = {}
    for cell in cells:
        groups.setdefault(cell.experiment, []).append(cell)
    experiments = []
    for name, own in groups.items():
        results = [read_results(run_folder(out, cell)) for cell in own]
        split = own[0].config().split
        tested = split.test_fraction if split.scheme == "holdout" else None
        level = own[0].level or ("beat" if split.by == "beat" else "record")
        experiments.append(Experiment(name, level, results, tested, own[0].published))
    return experiments
