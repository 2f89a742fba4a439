"""Each step's speed as a ratio to a peer in the same run. Use a quiet machine.

    python benchmarks/speed.py DATA [mvmd prepare train train-float32 cold many help]

DATA holds ptb/ and ptb-xl/.

Where torch finds a GPU, both training loops run on it, and MVMD is timed there as well.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import neurokit2 as nk
import numba
import numpy as np
import torch
import wfdb
from commands import MI_DL, first_records, run, seconds
from torch import nn
from vmdpy import VMD

from mi_dl.batches.cache import cached_rows
from mi_dl.batches.record_rows import Recipe
from mi_dl.datasets.loading import DataSettings, load_cohort
from mi_dl.dsp.modes_grid import coarse_grid
from mi_dl.dsp.modes_settings import MvmdSettings
from mi_dl.features.mvmd_modes import MvmdModes
from mi_dl.features.preprocessing import Preprocessing, prepare
from mi_dl.features.waveform import Waveform

DEVICE = str(torch.accelerator.current_accelerator(check_available=True) or "cpu")
RECORDS = 2000
# The peers are slow and take the same time for each record, so they get a sample.
PEER_RECORDS = 200


def report(work, ours, peer, unit):
    print(
        f"{work:42} ours {ours:9.3f}  peer {peer:9.3f} {unit:12} {peer / ours:8.2f} times as fast"
    )


@numba.njit(error_model="numpy")
def _only_divide(values, divisors, rounds):
    for _ in range(rounds):
        for i in range(len(values)):
            values[i] = divisors[i] / values[i]


def mvmd(data, scratch):
    settings = Preprocessing(leads=("X", "Y", "Z"), normalize="peak")
    entries = load_cohort(DataSettings(str(data / "ptb"))).entries
    beats = np.concatenate([prepare(entry.read(), settings).beats()[:40] for entry in entries])
    sample = beats[:: len(beats) // 8].astype(float)
    peer = seconds(lambda: [VMD(lead, 2000, 0, 5, 0, 1, 1e-7) for beat in sample for lead in beat])
    forms = {"fast": MvmdModes(exact=False), "exact": MvmdModes(exact=True)}
    ours = {}
    for device, (form, tensor) in product(dict.fromkeys(["cpu", DEVICE]), forms.items()):
        tensor.transform(beats[:8], device)
        ours[device, form] = seconds(partial(tensor.transform, beats, device), 9) / len(beats)
        work = f"MVMD of a beat, {form}, on {device}"
        report(work, 1e3 * ours[device, form], 1e3 * peer / len(sample), "ms")
    gain = ours["cpu", "exact"] / ours["cpu", "fast"]
    print(f"  On the CPU the fast form is {gain:.2f} times as fast as the exact one.")

    # One update of one bin is a division and 14 other operations; a matrix product shows the peak.
    cores = torch.get_num_threads()
    matrix = np.ones((2048, 2048), np.float32)
    peak = 2 * 2048**3 / min(seconds(lambda: matrix @ matrix) for _ in range(15))
    ones = np.ones(2048, np.float32)
    _only_divide(3 * ones, ones, 1)
    division = seconds(lambda: _only_divide(3 * ones, ones, 200_000), 3) / (200_000 * 2048 * cores)
    nodes = len(coarse_grid(651, MvmdSettings(exact=False)).frequencies)
    for form, frequencies in {"fast": nodes, "exact": 651}.items():
        updates = 499 * 5 * frequencies
        limit = updates * max(15 / peak, division)
        print(
            f"  CPU limit, {form}, {1e3 * limit:.3f} ms: {1e3 * updates * 15 / peak:.3f} at the "
            f"peak of {peak / 1e9:.0f} GFLOP/s, {1e3 * updates * division:.3f} for the divisions "
            f"alone. Ours takes {ours['cpu', form] / limit:.1f} times that."
        )


def _peer_beats(path):
    record = wfdb.rdrecord(str(path.with_suffix("")))
    clean = np.array([nk.ecg_clean(lead, record.fs) for lead in record.p_signal.T])
    peaks = nk.ecg_peaks(clean[1], record.fs)[1]["ECG_R_Peaks"]
    return [clean[:, peak - 25 : peak + 41] for peak in peaks if 25 <= peak < clean.shape[1] - 41]


def prepare_beats(data, scratch):
    def ours():
        entries = load_cohort(DataSettings(str(data / "ptb-xl"), folds=(1, 2, 3))).entries
        recipe = Recipe(Preprocessing(lowpass_hz=40), Waveform())
        cached_rows(entries, [entry.digest() for entry in entries], recipe, scratch, "cpu")
        paths.extend(entry.path for entry in entries)

    paths = []
    own = seconds(ours) / len(paths)
    _peer_beats(paths[0])
    peer = seconds(lambda: [_peer_beats(path) for path in paths[:PEER_RECORDS]]) / PEER_RECORDS
    report("PTB-XL files to cached beats, a record", 1e3 * own, 1e3 * peer, "ms")


def _plain_loop_seconds_a_beat(steps=40, batch=256):
    network = nn.Sequential(
        *(nn.Conv1d(15, 20, 5), nn.ReLU(), nn.MaxPool1d(3, 3)),
        *(nn.Conv1d(20, 60, 5), nn.ReLU(), nn.MaxPool1d(3, 5)),
        *(nn.Conv1d(60, 120, 5), nn.Conv1d(120, 120, 7), nn.Flatten()),
        *(nn.Linear(3840, 2000), nn.ReLU(), nn.Linear(2000, 700), nn.ReLU()),
        *(nn.Linear(700, 50), nn.ReLU(), nn.Linear(50, 2)),
    ).to(DEVICE)
    optimizer = torch.optim.Adam(network.parameters())
    inputs = torch.randn(steps * batch, 15, 651, device=DEVICE)
    labels = torch.randint(2, (len(inputs),), device=DEVICE)

    def epoch():
        for rows in torch.randperm(len(inputs), device=DEVICE).split(batch):
            optimizer.zero_grad()
            loss = nn.functional.cross_entropy(network(inputs[rows]), labels[rows])
            loss.backward()
            optimizer.step()
        loss.item()

    return seconds(epoch, 3) / len(inputs)


def train(data, scratch, epochs=5, precision="auto"):
    """From the end of the first epoch to the end of the last, with validation and checkpoints."""
    command = [
        *MI_DL,
        "train",
        "--config=mmdcnn",
        f"--data.root={data / 'ptb-xl'}",
        "--data.folds=1",
    ]
    command += ["--split.by=patient", f"--data.cache={scratch}", f"--out={scratch / 'run'}"]
    command += [f"--trainer.precision={precision}"]
    ends = []
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        while len(ends) < epochs and (line := process.stdout.readline()):
            if b"detection epoch" in line:
                ends.append(time.perf_counter())
        process.kill()
    split = [line.split(",") for line in (scratch / "run" / "split.csv").read_text().splitlines()]
    beats = sum(int(row[4]) for row in split if row[1] == "train")
    ours = (ends[-1] - ends[0]) / (epochs - 1) / beats
    report(
        f"MMDCNN training ({precision}), a beat",
        1e3 * ours,
        1e3 * _plain_loop_seconds_a_beat(),
        "ms",
    )


def cold(data, scratch):
    record = next((data / "ptb-xl" / "records100").glob("*/*.hea"))
    ours = seconds(lambda: run(*MI_DL, "predict", record), 7)
    peer = seconds(lambda: run(sys.executable, "-c", "import pytorch_lightning"), 7)
    report("A cold prediction, against the import", ours, peer, "s")


def _peer_analysis(path):
    record = wfdb.rdrecord(str(path.with_suffix("")))
    try:
        nk.ecg_process(record.p_signal[:, 1], record.fs)
    except Exception as error:  # its time still counts
        print(f"  NeuroKit2 failed on {path.name}: {error!r}")


def many(data, scratch):
    root = first_records(data / "ptb-xl", RECORDS, scratch / "some")
    paths = [entry.path for entry in load_cohort(DataSettings(str(root))).entries]
    ours = seconds(lambda: run(*MI_DL, "predict", "--json", *paths, allowed=(0, 1))) / len(paths)
    _peer_analysis(paths[0])
    peer = seconds(lambda: [_peer_analysis(path) for path in paths[:PEER_RECORDS]]) / PEER_RECORDS
    report(f"Predicting {len(paths)} records, a record", 1e3 * ours, 1e3 * peer, "ms")


def help_text(data, scratch):
    ours = seconds(lambda: run(*MI_DL, "--help"), 15)
    peer = seconds(lambda: run(sys.executable, "-c", "import numpy"), 15)
    report("--help, against importing NumPy", ours, peer, "s")


BENCHMARKS = {
    "mvmd": mvmd,
    "prepare": prepare_beats,
    "train": train,
    "train-float32": partial(train, epochs=3, precision="32-true"),
    "cold": cold,
    "many": many,
    "help": help_text,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[2:] or BENCHMARKS:
        with tempfile.TemporaryDirectory() as folder:
            BENCHMARKS[name](Path(sys.argv[1]), Path(folder))
