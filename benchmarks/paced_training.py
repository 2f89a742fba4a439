"""`mi-dl train` in a process that trains one epoch whenever it is asked, and a plain loop.

Between epochs the process is idle, so it can take turns with a peer or with another training.
"""

import json
import multiprocessing
import os
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, ClassVar

import torch
from pytorch_lightning import Callback
from rounds import Contender, timed
from torch import nn

from mi_dl.cli.main import main

# A process that has used CUDA cannot be forked. This server has only imported Lightning, which
# takes care not to use it, and so saves each process that wait.
_PROCESSES = multiprocessing.get_context("forkserver")
_PROCESSES.set_forkserver_preload(["pytorch_lightning"])
_NETWORK, _LOG = "network.pt", "log.txt"


def wait_for(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize()


def forget_peak_memory(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.empty_cache()
        torch.cuda.reset_peak_memory_stats()


def peak_memory(device: torch.device) -> int | None:
    """The most bytes that torch has held on a CUDA device."""
    return torch.cuda.max_memory_reserved() if device.type == "cuda" else None


@dataclass(frozen=True)
class Epoch:
    """`training_seconds` ends with the last step; `seconds` after validation and the checkpoint."""

    steps: int
    samples: int
    sample_shape: tuple[int, ...]
    training_seconds: float
    seconds: float
    precision: str
    peak_memory: int | None


class TakeTurns(Callback):
    """Before each epoch, reports the last one and waits to be asked for the next."""

    connection: ClassVar[Connection]

    def __init__(self, folder: str) -> None:
        self._folder = Path(folder)

    def on_fit_start(self, trainer: Any, module: Any) -> None:
        forget_peak_memory(module.device)

    def on_train_epoch_start(self, trainer: Any, module: Any) -> None:
        wait_for(module.device)
        if trainer.current_epoch == 0:
            torch.save(module.network, self._folder / _NETWORK)
        else:
            self.connection.send(self._last_epoch(trainer, module.device))
        try:
            self.connection.recv()
        except EOFError:
            sys.exit()
        self._samples = 0
        self._began = time.perf_counter()

    def on_train_batch_end(
        self, trainer: Any, module: Any, outputs: Any, batch: Any, index: int
    ) -> None:
        self._samples += len(batch[0])
        if index + 1 == trainer.num_training_batches:
            wait_for(module.device)
            self._trained = time.perf_counter()
            self._sample_shape = tuple(batch[0].shape[1:])

    def _last_epoch(self, trainer: Any, device: torch.device) -> Epoch:
        return Epoch(
            steps=trainer.num_training_batches,
            samples=self._samples,
            sample_shape=self._sample_shape,
            training_seconds=self._trained - self._began,
            seconds=time.perf_counter() - self._began,
            precision=trainer.precision,
            peak_memory=peak_memory(device),
        )


def _train(arguments: list[str], folder: Path, connection: Connection) -> None:
    with (folder / _LOG).open("w") as log:
        os.dup2(log.fileno(), sys.stdout.fileno())
        os.dup2(log.fileno(), sys.stderr.fileno())
    # So that compiling takes as long as it does the first time.
    os.environ["TORCHINDUCTOR_CACHE_DIR"] = str(folder / "compiled")
    TakeTurns.connection = connection
    sys.exit(main(arguments))


@dataclass(frozen=True)
class Training:
    """`deadline` is on the clock of `time.monotonic`."""

    connection: Connection
    folder: Path
    deadline: float | None

    def epoch(self) -> Epoch:
        patience = None if self.deadline is None else max(0, self.deadline - time.monotonic())
        try:
            self.connection.send("one epoch")
            if not self.connection.poll(patience):
                raise TimeoutError("the time was up")
            return self.connection.recv()
        except (EOFError, ConnectionError):
            log = (self.folder / _LOG).read_text()
            raise RuntimeError(f"mi-dl train failed:\n{log[-6000:]}") from None

    def untrained_network(self) -> nn.Module:
        """It is there once an epoch has been trained."""
        return torch.load(self.folder / _NETWORK, weights_only=False)


@contextmanager
def paced_training(
    preset: str, settings: Mapping[str, Any], deadline: float | None = None
) -> Iterator[Training]:
    """The first stage of that preset. Its first epoch also waits for the data to be prepared."""
    with TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        folder = Path(scratch)
        callback = {"class_path": f"{__name__}.TakeTurns", "init_args": {"folder": scratch}}
        own = {"trainer.max_epochs": 1000, "trainer.callbacks": json.dumps([callback])}
        options = [f"--{key}={value}" for key, value in {**settings, **own}.items()]
        arguments = ["train", f"--config={preset}", f"--out={folder / 'run'}", *options]
        here, there = _PROCESSES.Pipe()
        process = _PROCESSES.Process(target=_train, args=(arguments, folder, there))
        process.start()
        there.close()
        try:
            yield Training(here, folder, deadline)
        finally:
            here.close()  # which ends it, unless it is within an epoch
            process.join(10)
            process.kill()
            process.join()


def plain_loop(network: nn.Module, like: Epoch, device: torch.device) -> Contender:
    """What one would write by hand: float32 and Adam, on tensors that are already on the device.

    It takes as many steps and samples as `like`, and is timed by the sample.
    """
    network = network.to(device).train()
    optimizer = torch.optim.Adam(network.parameters())
    inputs = torch.randn(like.samples, *like.sample_shape, device=device)
    labels = torch.randint(2, (like.samples,), device=device)

    def epoch() -> None:
        for rows in torch.randperm(like.samples, device=device).tensor_split(like.steps):
            optimizer.zero_grad()
            nn.functional.cross_entropy(network(inputs[rows]), labels[rows]).backward()
            optimizer.step()
        wait_for(device)

    epoch()  # the first one loads kernels
    return timed(epoch, like.samples)
