"""How much of its time a training loop waits for the next batch. Use a quiet machine.

    python benchmarks/waiting_for_data.py DATA    # DATA holds ptb-xl/

A sleep of 5 ms stands in for a GPU's step. The peer gathers the same batches on the loop's thread.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import mi_dl
from mi_dl.allocator import reuse_freed_memory

STEP_SECONDS, BATCH, EPOCHS = 0.005, 256, 20


def waiting_share(epoch):
    """Of all epochs but the first, which warms the cache."""
    waited = total = 0.0
    for number in range(1 + EPOCHS):
        began, stepping = time.perf_counter(), 0.0
        for _ in epoch():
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
    data = mi_dl.BeatDataModule.from_config(preset, settings)
    task, loader = data.task, data.train_dataloader()

    def unaided():
        rows = np.random.default_rng(0).permutation(task.training_rows)
        return (task.inputs(np.sort(part)) for part in np.array_split(rows, len(loader)))

    megabytes = BATCH * 4 * np.prod(data.input_shape) / 1e6
    ours, peer = waiting_share(lambda: loader), waiting_share(unaided)
    print(f"{preset}, {megabytes:.0f} MB a batch: waits {ours:.0%}; on one thread {peer:.0%}")


if __name__ == "__main__":
    reuse_freed_memory()  # as `mi-dl train` does
    for name in ("mmdcnn", "wavelet-cnn"):
        with tempfile.TemporaryDirectory() as scratch:
            measure(name, Path(sys.argv[1], "ptb-xl"), scratch)
