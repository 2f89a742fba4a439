"""How much of its time a training loop waits for the next batch. Use a quiet machine.

    python benchmarks/waiting_for_data.py DATA    # DATA holds ptb-xl/

A sleep of 5 ms stands in for a GPU's step, with the workers that a GPU would get. The peers are the
same DataLoader without workers, and one with workers that has only a number to hand over.
"""

import sys
import tempfile
import time
from pathlib import Path

import joblib
import numpy as np
from torch.utils.data import DataLoader

import mi_dl
from mi_dl.allocator import reuse_freed_memory

STEP_SECONDS, BATCH, EPOCHS = 0.005, 256, 20
WORKERS = max(1, min(2, joblib.cpu_count() - 1))


def waiting_share(loader):
    """Of all epochs but the first, which warms the cache."""
    waited = total = 0.0
    for number in range(1 + EPOCHS):
        began, stepping = time.perf_counter(), 0.0
        for _ in loader:
            step_began = time.perf_counter()
            time.sleep(STEP_SECONDS)
            stepping += time.perf_counter() - step_began
        if number:
            total += (took := time.perf_counter() - began)
            waited += took - stepping
    return waited / total


def measure(preset, root, cache):
    settings = {"data.root": root, "data.cache": cache, "trainer.batch_size": BATCH}
    settings |= {"data.folds": "1", "split.by": "patient"}
    shares = []
    for workers in (WORKERS, 0):
        data = mi_dl.BeatDataModule.from_config(preset, settings | {"trainer.num_workers": workers})
        shares.append(waiting_share(data.train_dataloader()))
    steps = range(len(data.train_dataloader()))
    empty = DataLoader(steps, batch_size=None, num_workers=WORKERS, persistent_workers=True)
    megabytes = BATCH * 4 * np.prod(data.input_shape) / 1e6
    print(
        f"{preset}, {megabytes:.0f} MB a batch: waits {shares[0]:.0%}; alone {shares[1]:.0%}; "
        f"an empty DataLoader {waiting_share(empty):.0%}"
    )


if __name__ == "__main__":
    reuse_freed_memory()  # as `mi-dl train` does
    for name in ("mmdcnn", "wavelet-cnn"):
        with tempfile.TemporaryDirectory() as scratch:
            measure(name, Path(sys.argv[1], "ptb-xl"), scratch)
