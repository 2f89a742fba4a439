"""How far the fast form of MVMD is from the exact form in float64, on real beats.

    python benchmarks/mvmd_accuracy.py DATA [numba|torch|onnx]

DATA holds ptb/ and ptb-xl/. With numba, the default, this rewrites its table in
docs/measurements.md. torch runs on a GPU if there is one.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnxruntime
from pages import put_table

from mi_dl.cli.printing import markdown_table
from mi_dl.config.loading import load_config
from mi_dl.datasets.loading import DataSettings, load_cohort
from mi_dl.errors import RecordError
from mi_dl.features.mvmd_modes import MvmdModes
from mi_dl.features.preprocessing import prepare
from mi_dl.graphs.files import make_model
from mi_dl.graphs.values import Recorder

FAST = MvmdModes(exact=False)
LIMIT = 1e-3
RECORDS = 600
BATCH = 256
HUM_HZ, HUM_SIZE = 50, 0.1


def real_beats(data, preset, records=RECORDS):
    """The inputs of a preset, from records at even steps through the data."""
    settings = load_config(preset).preprocess
    entries = load_cohort(data).entries
    beats = []
    for entry in entries[:: -(-len(entries) // records)]:
        try:
            record = entry.read()
            prepared = prepare(record, settings.limited_to(record.fs))
        except RecordError:
            continue
        beats.extend([prepared.median_beat()] if settings.beats == "median" else prepared.beats())
    return np.stack(beats)


def with_hum(beats):
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (*beats.shape[:2], 1))
    hum = HUM_SIZE * np.cos(2 * np.pi * HUM_HZ * np.arange(beats.shape[2]) / FAST.fs + phases)
    return (beats + hum).astype(np.float32)


def in_torch():
    import torch

    device = str(torch.accelerator.current_accelerator(check_available=True) or "cpu:0")
    return lambda beats: FAST.transform(beats, device)


def in_onnx():
    given = Recorder("mvmd").input("beats")
    output = FAST.transform_in_graph(given, 3)
    model = make_model(given.recorder.finish([given.info(["n", 3, 651])], [output.info()]))
    session = onnxruntime.InferenceSession(model.SerializeToString())
    return lambda beats: session.run(None, {"beats": beats})[0]


def errors(transform, beats):
    """For each beat, the largest difference in any mode, over the beat's peak."""
    largest = [
        np.abs(transform(part) - MvmdModes().transform(part.astype(np.float64))).max(axis=(1, 2))
        for part in np.array_split(beats, -(-len(beats) // BATCH))
    ]
    return np.concatenate(largest) / np.abs(beats).max(axis=(1, 2))


def main(data, back_end="numba"):
    transform = {"numba": lambda: FAST.transform, "torch": in_torch, "onnx": in_onnx}[back_end]()
    ptb = real_beats(DataSettings(str(Path(data) / "ptb")), "mmdcnn")
    ptb_xl = DataSettings(str(Path(data) / "ptb-xl"), folds=tuple(range(1, 9)))
    sets = {
        "PTB, 1000 Hz": ptb,
        "PTB-XL, 500 Hz": real_beats(replace(ptb_xl, rate=500), "mmdcnn"),
        "PTB-XL, 100 Hz": real_beats(ptb_xl, "mmdcnn", RECORDS // 3),
        "PTB-XL, 100 Hz, median beats": real_beats(ptb_xl, "mmdcnn-robust"),
        f"PTB with simulated {HUM_HZ} Hz hum, {HUM_SIZE:.0%} of the peak": with_hum(ptb[::10]),
    }
    header, rows = ["Beats", "Count", f"Error within {LIMIT}", "Median error", "Largest error"], []
    for name, beats in sets.items():
        error = errors(transform, beats)
        within = f"{np.mean(error <= LIMIT):.2%}"
        rows.append(
            [name, f"{len(error):,}", within, f"{np.median(error):.0e}", f"{max(error):.1e}"]
        )
    if back_end == "numba":
        put_table("measurements.md", "mvmd-accuracy", header, rows)
    else:
        print(markdown_table(header, rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
