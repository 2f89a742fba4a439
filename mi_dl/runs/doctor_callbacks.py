"""What `mi-dl doctor` adds to its tiny run."""

import json
import signal
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule

from mi_dl.devices.waits import DeviceReads
from mi_dl.storage import write_text

# The first steps also set the optimizer and DDP up.
_FIRST_WATCHED, _LAST_WATCHED = 2, 4


def _detecting(trainer: Any) -> bool:
    return trainer.datamodule.stage_data.stage.detects


class InterruptOnce(Callback):
    """Sends SIGTERM in the detector's second epoch, as a cluster would, unless that is resumed."""

    def on_train_epoch_start(self, trainer: Any, pl_module: LightningModule) -> None:
        if _detecting(trainer) and trainer.current_epoch == 1 and trainer.ckpt_path is None:
            signal.raise_signal(signal.SIGTERM)


class WatchSteps(Callback):
    """Writes to `path` where ordinary steps, and what lies between them, wait for the device."""

    def __init__(self, path: str) -> None:
        self._path = Path(path)
        self._watching = ExitStack()

    def on_train_batch_start(
        self, trainer: Any, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        if trainer.current_epoch or not (trainer.is_global_zero and _detecting(trainer)):
            return
        if batch_idx == _FIRST_WATCHED:
            self._begin(pl_module.device)
        if batch_idx == _LAST_WATCHED:
            self._watching.close()
            by_cuda = [w for w in self._warnings if "synchronizing CUDA" in str(w.message)]
            places = self._reads.places + [
                f"{Path(w.filename).name}, line {w.lineno}" for w in by_cuda
            ]
            write_text(self._path, json.dumps(sorted(set(places))))
        elif _FIRST_WATCHED <= batch_idx < _LAST_WATCHED:
            self._reads.mark(list(vars(batch).values()))

    def _begin(self, device: torch.device) -> None:
        self._warnings = self._watching.enter_context(warnings.catch_warnings(record=True))
        warnings.simplefilter("always")
        if device.type == "cuda":  # which also knows of the waits inside torch's own operators
            torch.cuda.set_sync_debug_mode("warn")
            self._watching.callback(torch.cuda.set_sync_debug_mode, "default")
        self._reads = self._watching.enter_context(DeviceReads())

    def on_exception(self, *arguments: Any, **named: Any) -> None:
        self._watching.close()
