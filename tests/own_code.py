"""Stands for a user's module of networks and callbacks, named by import path."""

import multiprocessing
import os
import signal
import time
from datetime import timedelta
from pathlib import Path
from unittest import mock

import torch
from pytorch_lightning import Callback
from torch import nn


class Tiny(nn.Module):
    def __init__(self, input_shape, n_classes, width=8):
        super().__init__()
        self.layers = nn.Sequential(
            *(nn.Conv1d(input_shape[0], width, 9, stride=4), nn.BatchNorm1d(width), nn.ReLU()),
            *(nn.Flatten(), nn.Dropout(0.2), nn.LazyLinear(n_classes)),
        )

    def forward(self, inputs):
        return self.layers(inputs)


class Linear(nn.Linear):
    def __init__(self, input_shape, n_classes):
        super().__init__(input_shape[0], n_classes)


class AlwaysTwoClasses(Tiny):
    def __init__(self, input_shape, n_classes):
        super().__init__(input_shape, 2)


class OtherChannels(Tiny):
    def __init__(self, input_shape, n_classes):
        super().__init__((7,), n_classes)


class Branching(Tiny):
    def forward(self, inputs):
        return self.layers(inputs if inputs.sum() > 0 else -inputs)


class Noisy(Tiny):
    def forward(self, inputs):
        return self.layers(inputs + 100 * torch.randn_like(inputs))


def make_folder(*arguments, path):
    Path(path).mkdir()


class Kill(Callback):
    """Dies as a preempted job does, once at each of `steps`, if $KILL_NOTES names a folder."""

    def __init__(self, steps):
        self.steps = steps

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        notes = os.environ.get("KILL_NOTES")
        if notes and trainer.is_global_zero and trainer.global_step in self.steps:
            note = Path(notes, f"{batch.targets.shape[1]}-classes-{trainer.global_step}")
            if not note.exists():
                note.touch()
                os.killpg(0, signal.SIGKILL)


class CountBatches(Callback):
    """Writes how many batches a stage has had in all, resumes included."""

    def __init__(self, path):
        self.path, self.count = Path(path), 0

    def on_train_batch_start(self, *arguments):
        self.count += 1

    def on_train_end(self, trainer, module):
        with self.path.open("a") as stream:
            print(self.count, file=stream)

    def state_dict(self):
        return {"count": self.count}

    def load_state_dict(self, state):
        self.count = state["count"]


class KillWorker(Callback):
    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        if trainer.current_epoch == 1 and batch_idx == 0 and trainer.is_global_zero:
            for worker in multiprocessing.active_children():
                worker.kill()


class Glutton(Callback):
    def on_train_batch_start(self, *arguments):
        torch.empty(1 << 58, dtype=torch.uint8)


class Signal(Kill):
    """Sends the signal that $SIGNAL names to the first process alone, in the middle of a step."""

    def on_before_backward(self, trainer, module, loss):
        if "SIGNAL" in os.environ and trainer.is_global_zero and trainer.global_step in self.steps:
            os.kill(os.getpid(), signal.Signals[os.environ["SIGNAL"]])


class FocalLoss(nn.Module):
    def __init__(self, gamma=2.0):
        super().__init__()
        self.register_buffer("gamma", torch.tensor(gamma))

    def forward(self, logits, targets):
        log_p = logits.log_softmax(dim=1)
        return -(targets * (1 - log_p.exp()) ** self.gamma * log_p).sum(dim=1).mean()


class Unstorable(torch.optim.lr_scheduler.ConstantLR):
    def state_dict(self):
        return {"place": Path()}


class NoteRates(Callback):
    def __init__(self, path=None):
        self.rates, self.path = [], path

    def on_train_batch_start(self, trainer, *arguments):
        optimizer = trainer.optimizers[0]
        self.rates.append([group["lr"] for group in optimizer.param_groups])
        if self.path:
            with Path(self.path).open("a") as stream:
                print(type(optimizer).__name__, self.rates[-1][0], file=stream)


class FailOnce(Callback):
    """At each of `steps`, if $FAIL_NOTES names a folder."""

    def __init__(self, steps):
        self.steps = steps

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        if (notes := os.environ.get("FAIL_NOTES")) and trainer.global_step in self.steps:
            note = Path(notes, f"{batch[1].shape[1]}-classes-{trainer.global_step}")
            if not note.exists():
                note.touch()
                raise ZeroDivisionError


class NoteProcess(Callback):
    def __init__(self, folder):
        self.folder = Path(folder)

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        if trainer.global_step == 1:
            (self.folder / f"{trainer.global_rank}.new").write_text(str(os.getpid()))
            (self.folder / f"{trainer.global_rank}.new").rename(
                self.folder / f"{trainer.global_rank}.pid"
            )


class NoteWeights(Callback):
    def __init__(self, folder):
        self.folder = Path(folder)

    def on_train_end(self, trainer, module):
        weights = {name: one.detach() for name, one in module.named_parameters()}
        torch.save(
            weights | {"precision": trainer.precision}, self.folder / f"{trainer.global_rank}.pt"
        )


class NoteThreads(Callback):
    def __init__(self, folder):
        self.folder = Path(folder)

    def on_train_start(self, trainer, module):
        (self.folder / f"{trainer.global_rank}.threads").write_text(str(torch.get_num_threads()))


def take_two_threads_unannounced():
    del os.environ["OMP_NUM_THREADS"]
    torch.set_num_threads(2)


def join_a_group_first():
    with mock.patch.dict(os.environ, GLOO_SOCKET_IFNAME="lo"):
        rank = int(os.environ["NODE_RANK"])
        torch.distributed.init_process_group("gloo", rank=rank, world_size=2)


def be_unlike_the_other():
    from mi_dl.devices import hardware
    from mi_dl.runs import pipeline

    hardware.cpu_has_bfloat16 = lambda: os.environ["NODE_RANK"] == "1"
    export = pipeline.export_run

    def export_slowly(*arguments, **options):
        time.sleep(2)
        return export(*arguments, **options)

    def shorten_the_limit(*arguments):
        """Only now, as on a busy machine the steps themselves may take longer."""
        torch.distributed.distributed_c10d._set_pg_timeout(timedelta(seconds=1))
        return score(*arguments)

    score, pipeline.score_run, pipeline.export_run = (
        pipeline.score_run,
        shorten_the_limit,
        export_slowly,
    )


def encoder(channels, width=4):
    return nn.Sequential(nn.Conv1d(channels, width, 9, stride=4), nn.BatchNorm1d(width), nn.ReLU())


class Encoded(nn.Module):
    def __init__(self, input_shape, n_classes, frozen=False):
        super().__init__()
        self.encoder = encoder(input_shape[0]).requires_grad_(not frozen)
        self.head = nn.Sequential(nn.Flatten(), nn.LazyLinear(n_classes))

    def forward(self, inputs):
        return self.head(self.encoder(inputs))


class BatchStatistics(Tiny):
    def __init__(self, input_shape, n_classes):
        super().__init__(input_shape, n_classes)
        self.layers[1] = nn.BatchNorm1d(8, track_running_stats=False)


class Softmaxed(Tiny):
    def forward(self, inputs):
        return self.layers(inputs).softmax(dim=1)


class NoteEncoder(Callback):
    """Saves the encoder after each epoch, in each process."""

    def __init__(self, folder):
        self.folder = Path(folder)

    def on_train_epoch_end(self, trainer, module):
        name = f"{trainer.current_epoch + 1}-{trainer.global_rank}.pt"
        torch.save(module.network.encoder.state_dict(), self.folder / name)


def qrs_energy(beat, leads):
    return {
        f"{lead}_energy": (row[200:300] ** 2).sum() for lead, row in zip(leads, beat, strict=True)
    }


def nan_unless_tall(beat, leads):
    height = beat[leads.index("II"), 250]
    return {"height": height if height > float(os.environ.get("LEAST_HEIGHT", -9)) else torch.nan}


def as_a_list(beat, leads):
    return [1.0, 2.0]


def named_as_ours(beat, leads):
    return {"II_st_deviation": 0.0}


def at_random(beat, leads):
    return {"luck": torch.rand(()).item()}


class Spectrogram(nn.Module):
    """(batch, leads, time) -> (batch, leads, frames, frequencies), by a matrix."""

    def __init__(self, fs, hop=8):
        super().__init__()
        phases = 2 * torch.pi * torch.outer(torch.arange(16) / fs, torch.tensor([8.0, 16, 24]))
        self.register_buffer("waves", torch.cat([phases.cos(), phases.sin()], dim=1))
        self.hop = hop

    def forward(self, inputs):
        parts = inputs.unfold(2, 16, self.hop) @ self.waves
        return (parts[..., :3] ** 2 + parts[..., 3:] ** 2).log1p()


class ScaledByTheBatch(nn.Module):
    def forward(self, inputs):
        return inputs / inputs.abs().max()


class Cutout(nn.Module):
    def forward(self, inputs):
        return inputs * (torch.rand_like(inputs[:, :1]) > 0.2)


class AnyShape(nn.Module):
    def __init__(self, input_shape, n_classes, n_covariates=0):
        super().__init__()
        self.head = nn.Linear(torch.Size(input_shape).numel() + n_covariates, n_classes)

    def forward(self, inputs, covariates=None):
        given = [] if covariates is None else [covariates / 10]
        return self.head(torch.cat([inputs.flatten(1), *given], dim=1))


class Crash(Callback):
    def on_train_start(self, trainer, module):
        os.kill(os.getpid(), signal.SIGKILL)


class Meet(Callback):
    """Trains only once two processes have come this far."""

    def __init__(self, folder):
        self.folder = Path(folder)

    def on_train_start(self, trainer, module):
        self.folder.mkdir(exist_ok=True)
        (self.folder / str(os.getpid())).touch()
        deadline = time.monotonic() + 200
        while len(list(self.folder.iterdir())) < 2:
            assert time.monotonic() < deadline, "no other cell ran at the same time"
            time.sleep(0.05)
