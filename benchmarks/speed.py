"""Each step's speed as a ratio to a peer in the same run. Use a quiet machine.

    python benchmarks/speed.py DATA [SECTION ...] [--rounds 5]

DATA holds ptb/ and ptb-xl/. Ours and the peer take turns, and each figure is the median of the
rounds, with their range in brackets. Where torch finds a GPU, all training runs on it.
"""

import argparse
import os
import statistics
import sys
import tempfile
import warnings
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from unittest import mock

import neurokit2 as nk
import numba
import numpy as np
import torch
import wfdb
from commands import MI_DL, first_records, run, seconds
from joblib import cpu_count
from joblib.externals.loky import get_reusable_executor
from paced_training import paced_training, plain_loop
from rounds import alternate, median_and_range, timed, times_as_fast
from threadpoolctl import threadpool_limits
from torch import nn
from vmdpy import VMD

from mi_dl.batches.cache import cached_rows
from mi_dl.batches.record_rows import Recipe
from mi_dl.config.loading import load_config, preset_names
from mi_dl.datasets.loading import DataSettings, load_cohort
from mi_dl.dsp.modes_grid import coarse_grid
from mi_dl.dsp.modes_settings import MvmdSettings
from mi_dl.features.mvmd_modes import MvmdModes
from mi_dl.features.preprocessing import Preprocessing, prepare
from mi_dl.features.waveform import Waveform
from mi_dl.models.network import NetworkSettings

DEVICE = torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
RECORDS = 2000
# The peers are slow and take the same time for each record, so they get a sample.
PEER_RECORDS = 200


@dataclass(frozen=True)
class Bench:
    data: Path
    scratch: Path
    rounds: int

    def ptb_xl_settings(self):
        """One of its ten folds, which makes an epoch of a few seconds."""
        return {
            "data.root": self.data / "ptb-xl",
            "data.folds": 1,
            "split.by": "patient",
            "data.cache": self.scratch,
        }


def report(work, ours, peer, names=("ours", "peer")):
    """`ours` and `peer` hold the seconds of each round."""
    print(f"{work}: {median_and_range(times_as_fast(ours, peer))} times as fast")
    for name, rounds in zip(names, (ours, peer), strict=True):
        print(f"  {name}: {median_and_range([1e3 * one for one in rounds])} ms", flush=True)


def compare(work, ours, peer, rounds):
    times = alternate({"ours": ours, "peer": peer}, rounds)
    report(work, times["ours"], times["peer"])


@numba.njit(error_model="numpy")
def _only_divide(values, divisors, rounds):
    for _ in range(rounds):
        for i in range(len(values)):
            values[i] = divisors[i] / values[i]


def mvmd(bench):
    """On the CPU. benchmarks/gpu.py times it on a GPU."""
    settings = Preprocessing(leads=("X", "Y", "Z"), normalize="peak")
    entries = load_cohort(DataSettings(str(bench.data / "ptb"))).entries
    beats = np.concatenate([prepare(entry.read(), settings).beats()[:40] for entry in entries])
    sample = beats[:: len(beats) // 8].astype(float)

    def peer():
        return [VMD(lead, 2000, 0, 5, 0, 1, 1e-7) for beat in sample for lead in beat]

    contenders = {"peer": timed(peer, len(sample))}
    for form, tensor in {"fast": MvmdModes(exact=False), "exact": MvmdModes(exact=True)}.items():
        tensor.transform(beats[:8])  # which compiles
        contenders[form] = timed(partial(tensor.transform, beats), len(beats))
    times = alternate(contenders, bench.rounds)
    for form in ("fast", "exact"):
        report(f"MVMD of a beat, {form}", times[form], times["peer"])
    gain = median_and_range(times_as_fast(times["fast"], times["exact"]))
    print(f"The fast form is {gain} times as fast as the exact one.")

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
            f"alone. Ours takes {statistics.median(times[form]) / limit:.1f} times that."
        )


def _peer_beats(path):
    record = wfdb.rdrecord(str(path.with_suffix("")))
    clean = np.array([nk.ecg_clean(lead, record.fs) for lead in record.p_signal.T])
    peaks = nk.ecg_peaks(clean[1], record.fs)[1]["ECG_R_Peaks"]
    return [clean[:, peak - 25 : peak + 41] for peak in peaks if 25 <= peak < clean.shape[1] - 41]


def prepare_beats(bench):
    """Ours on all cores and on one. The peer is a plain loop on one."""

    def entries_of(folds):
        return load_cohort(DataSettings(str(bench.data / "ptb-xl"), folds=folds)).entries

    def cache(entries):
        recipe = Recipe(Preprocessing(lowpass_hz=40), Waveform())
        with tempfile.TemporaryDirectory() as folder:
            cached_rows(entries, [entry.digest() for entry in entries], recipe, Path(folder), "cpu")

    def on_all_cores():
        cache(entries_of((1, 2, 3)))
        get_reusable_executor().shutdown()  # so that every round starts its workers, as a run does

    def on_one_core():
        with mock.patch.dict(os.environ, LOKY_MAX_CPU_COUNT="1"), threadpool_limits(1):
            cache(entries_of((1,)))

    def peer():
        with threadpool_limits(1):
            return [_peer_beats(entry.path) for entry in sample]

    sample = entries_of((1,))[:PEER_RECORDS]
    # A first call of each imports and compiles.
    cache(sample[:4])
    _peer_beats(sample[0].path)
    contenders = {
        "all": timed(on_all_cores, len(entries_of((1, 2, 3)))),
        "peer": timed(peer, len(sample)),
        "one": timed(on_one_core, len(entries_of((1,)))),
    }
    times = alternate(contenders, bench.rounds)
    work = "A PTB-XL file to cached beats"
    report(f"{work}, {cpu_count()} cores against one", times["all"], times["peer"])
    report(f"{work}, one core against one", times["one"], times["peer"])


def _plain_mmdcnn():
    return nn.Sequential(
        *(nn.Conv1d(15, 20, 5), nn.ReLU(), nn.MaxPool1d(3, 3)),
        *(nn.Conv1d(20, 60, 5), nn.ReLU(), nn.MaxPool1d(3, 5)),
        *(nn.Conv1d(60, 120, 5), nn.Conv1d(120, 120, 7), nn.Flatten()),
        *(nn.Linear(3840, 2000), nn.ReLU(), nn.Linear(2000, 700), nn.ReLU()),
        *(nn.Linear(700, 50), nn.ReLU(), nn.Linear(50, 2)),
    )


def train(bench, precision="auto"):
    """Whole epochs after the first, with their validation and checkpoints."""
    settings = bench.ptb_xl_settings() | {"trainer.precision": precision}
    with paced_training("mmdcnn", settings) as training:
        first = training.epoch()
        compare(
            f"MMDCNN training in {first.precision}, a beat",
            lambda: training.epoch().seconds / first.samples,
            plain_loop(_plain_mmdcnn(), first, DEVICE),
            bench.rounds,
        )


def _seconds_a_step(training):
    epoch = training.epoch()
    return epoch.training_seconds / epoch.steps


def compiling(bench, preset):
    """A step with its loading, augmentation and optimizer, none of which is compiled."""
    settings = bench.ptb_xl_settings()
    if load_config(preset).preprocess.beats == "single":
        settings["preprocess.max_beats"] = 3
    contenders, first = {}, {}
    with ExitStack() as running:
        for name, compiled in {"without": False, "with": True}.items():
            own = settings | {"trainer.compile": compiled}
            training = running.enter_context(paced_training(preset, own))
            first[name] = training.epoch()
            contenders[name] = partial(_seconds_a_step, training)
        times = alternate(contenders, bench.rounds)
    batch = round(first["with"].samples / first["with"].steps)
    work = f"A step of {preset} with trainer.compile, at batch {batch} in {first['with'].precision}"
    report(work, times["with"], times["without"], names=("with", "without"))
    print(f"  compiling: {first['with'].seconds - first['without'].seconds:.0f} s")


def _compare_commands(work, ours, peer, rounds):
    """They are short, so they get more rounds."""
    compare(work, timed(lambda: run(*ours)), timed(lambda: run(*peer)), 3 * rounds)


def cold(bench):
    record = next((bench.data / "ptb-xl" / "records100").glob("*/*.hea"))
    ours, peer = [*MI_DL, "predict", record], [sys.executable, "-c", "import pytorch_lightning"]
    _compare_commands("A cold prediction, against importing Lightning", ours, peer, bench.rounds)


def _peer_analysis(path):
    record = wfdb.rdrecord(str(path.with_suffix("")))
    try:
        nk.ecg_process(record.p_signal[:, 1], record.fs)
    except Exception as error:  # its time still counts
        print(f"  NeuroKit2 failed on {path.name}: {error!r}")


def many(bench):
    root = first_records(bench.data / "ptb-xl", RECORDS, bench.scratch / "some")
    paths = [entry.path for entry in load_cohort(DataSettings(str(root))).entries]
    sample = paths[:PEER_RECORDS]
    _peer_analysis(sample[0])
    compare(
        f"Predicting {len(paths)} records, a record",
        timed(lambda: run(*MI_DL, "predict", "--json", *paths, allowed=(0, 1)), len(paths)),
        timed(lambda: [_peer_analysis(path) for path in sample], len(sample)),
        bench.rounds,
    )


def help_text(bench):
    ours, peer = [*MI_DL, "--help"], [sys.executable, "-c", "import numpy"]
    _compare_commands("--help, against importing NumPy", ours, peer, bench.rounds)


NETWORKS = [name for name in preset_names() if isinstance(load_config(name).model, NetworkSettings)]
SECTIONS = {
    "mvmd": mvmd,
    "prepare": prepare_beats,
    "train": train,
    "train-float32": partial(train, precision="32-true"),
    "cold": cold,
    "many": many,
    "help": help_text,
    **{f"compile-{preset}": partial(compiling, preset=preset) for preset in NETWORKS},
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("sections", nargs="*", help=f"by default all: {' '.join(SECTIONS)}")
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_intermixed_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"No section {', '.join(unknown)}. Choose from: {', '.join(SECTIONS)}.")
    warnings.simplefilter("ignore")
    for name in arguments.sections or SECTIONS:
        with tempfile.TemporaryDirectory() as folder:
            SECTIONS[name](Bench(arguments.data, Path(folder), arguments.rounds))


if __name__ == "__main__":
    main()
