"""A GPU's speed and memory on synthetic ECGs, as Markdown tables. `make test-gpu` runs this.

    python benchmarks/gpu.py [ROW ...] [--out build/gpu.md] [--seconds 300] [--device cpu]

Each row is printed and saved as soon as it is measured. On the CPU the sizes are small, as that
only shows that the benchmark runs.
"""

import argparse
import statistics
import sys
import time
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from joblib import cpu_count
from paced_training import forget_peak_memory, paced_training, peak_memory, plain_loop, wait_for
from rounds import Contender, alternate, median_and_range, number_text, timed, times_as_fast
from threadpoolctl import threadpool_limits

import mi_dl
from mi_dl.datasets.synthetic import simulate_record, write_cohort
from mi_dl.devices.hardware import cuda_obstacle, device_name, versions
from mi_dl.dsp.modes_settings import MvmdSettings
from mi_dl.dsp.modes_torch import decompose_tensor
from mi_dl.features.preprocessing import Preprocessing, prepare
from mi_dl.features.wavelet_bands import WaveletBands

# At 1000 Hz the simulator's white noise would keep MVMD from its fast form, as few ECGs do.
FS = 250
BEATS_A_RECORD = 3
TENSOR_COLUMNS = [
    "Tensors",
    "Beats a second",
    "Plain torch form",
    "Times as fast",
    "All CPU cores",
    "Times as fast",
    "Peak memory",
]
TRAINING_COLUMNS = [
    "Training",
    "Batch",
    "Precision",
    "First epoch",
    "Samples a second",
    "Plain float32 loop",
    "Times as fast",
    "Peak memory",
]


@dataclass(frozen=True)
class Sizes:
    beats: int
    records: int
    rounds: int


# The beats are one batch of the DataModule's.
ON_A_GPU = Sizes(beats=4096, records=3000, rounds=5)
ON_THE_CPU = Sizes(beats=32, records=60, rounds=2)


@dataclass(frozen=True)
class Bench:
    device: torch.device
    sizes: Sizes
    scratch: Path
    deadline: float

    @cached_property
    def cohort(self) -> Path:
        """Half of it is healthy, and the rest has six sites."""
        root, records = self.scratch / "cohort", self.sizes.records
        write_cohort(root, per_site=records // 12, healthy=records // 2, fs=FS)
        return root

    def beats(self, settings: Preprocessing) -> np.ndarray:
        sites = enumerate([None, "AMI", "IMI"] * 4)
        records = [simulate_record(site, fs=FS, seed=seed) for seed, site in sites]
        beats = np.concatenate([prepare(record, settings).beats() for record in records])
        return np.resize(beats, (self.sizes.beats, *beats.shape[1:]))

    def on_device(
        self, transform: Callable[[torch.Tensor], object], beats: np.ndarray
    ) -> Contender:
        """The beats are on the device beforehand, and the result stays there."""
        tensor = torch.from_numpy(beats).to(self.device)

        def work() -> None:
            transform(tensor)
            wait_for(self.device)

        return timed(work, len(beats))


def rate(seconds: list[float]) -> str:
    return number_text(1 / statistics.median(seconds))


def beside(ours: list[float], peer: list[float] | None) -> list[str]:
    return [rate(peer), median_and_range(times_as_fast(ours, peer))] if peer else ["", ""]


def megabytes(size: int | None) -> str:
    return "" if size is None else f"{size / 1e6:,.0f} MB"


def tensor_cells(bench: Bench, ours: Contender, peers: dict[str, Contender]) -> list[str]:
    ours()  # a first call compiles
    forget_peak_memory(bench.device)
    ours()
    memory = peak_memory(bench.device)
    for peer in peers.values():
        peer()
    seconds = alternate({"ours": ours, **peers}, bench.sizes.rounds)
    return [
        rate(seconds["ours"]),
        *beside(seconds["ours"], seconds.get("torch")),
        *beside(seconds["ours"], seconds["cores"]),
        megabytes(memory),
    ]


def mvmd(bench: Bench, exact: bool) -> list[str]:
    beats = bench.beats(Preprocessing(leads=("X", "Y", "Z"), normalize="peak"))
    ours = partial(mi_dl.dsp.mvmd, exact=exact)
    plain = partial(decompose_tensor, settings=MvmdSettings(exact=exact))
    peers = {
        "torch": bench.on_device(plain, beats),
        "cores": timed(partial(ours, beats), len(beats)),
    }
    return tensor_cells(bench, bench.on_device(ours, beats), peers)


def wavelets(bench: Bench) -> list[str]:
    """They have no kernel, so ours is the plain torch form."""
    beats, bands = bench.beats(Preprocessing(normalize="peak")), WaveletBands()
    # Each core takes a part, as the workers that prepare a cache do.
    with ThreadPoolExecutor(cpu_count()) as cores, threadpool_limits(1):
        parts = np.array_split(beats, cpu_count())
        peers = {"cores": timed(lambda: list(cores.map(bands.split, parts)), len(beats))}
        return tensor_cells(bench, bench.on_device(bands.split_tensor, beats), peers)


def training(bench: Bench, preset: str, compiled: bool = False) -> list[str]:
    """The steps of `mi-dl train`, with their loading and augmentation."""
    settings = {
        "data.root": bench.cohort,
        "data.cache": bench.scratch / "cache",
        "preprocess.max_beats": BEATS_A_RECORD,
        "trainer.accelerator": bench.device.type,
        "trainer.compile": compiled,
    }
    with paced_training(preset, settings, bench.deadline) as run:
        first = run.epoch()
        plain = plain_loop(run.untrained_network(), first, bench.device)

        def ours() -> float:
            epoch = run.epoch()
            return epoch.training_seconds / epoch.samples

        memory = run.epoch().peak_memory  # by now CUDA graphs have been recorded too
        seconds = alternate({"ours": ours, "plain": plain}, bench.sizes.rounds)
    return [
        str(round(first.samples / first.steps)),
        first.precision,
        f"{first.seconds:.1f} s",
        rate(seconds["ours"]),
        *beside(seconds["ours"], seconds["plain"]),
        megabytes(memory),
    ]


TENSOR_ROWS = {
    "mvmd-fast": partial(mvmd, exact=False),
    "mvmd-exact": partial(mvmd, exact=True),
    "wavelets": wavelets,
}
# One preset for each architecture. Compiling takes longest, so it comes last.
PRESETS = ["mmdcnn", "mmdcnn-compact", "strip", "morphology", "resnet-robust"]
TRAINING_ROWS = {preset: partial(training, preset=preset) for preset in PRESETS}
TRAINING_ROWS["resnet-robust-compiled"] = partial(training, preset="resnet-robust", compiled=True)
ROWS = TENSOR_ROWS | TRAINING_ROWS


def table_line(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"


def report(bench: Bench, names: list[str], write: Callable[[str], None]) -> bool:
    """Return whether every row was measured. One that fails does not stop the others."""
    write(f"{device_name(bench.device)}, beside {cpu_count()} CPU cores.")
    write(", ".join(f"{name} {number}" for name, number in versions().items()) + ".")
    write(f"The median of {bench.sizes.rounds} rounds, and in brackets the range.")
    complete = True
    for columns, rows in ((TENSOR_COLUMNS, TENSOR_ROWS), (TRAINING_COLUMNS, TRAINING_ROWS)):
        chosen = [name for name in rows if name in names]
        if chosen:
            write(f"\n{table_line(columns)}\n|{'---|' * len(columns)}")
        for name in chosen:
            try:
                if time.monotonic() > bench.deadline:
                    raise TimeoutError
                cells = rows[name](bench)
            except TimeoutError:
                cells, complete = ["out of time"], False
            except Exception:  # a driver or a compiler may raise anything
                traceback.print_exc()
                cells, complete = ["failed"], False
            write(table_line([f"`{name}`", *cells]))
    return complete


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("rows", nargs="*", help=f"by default all: {' '.join(ROWS)}")
    parser.add_argument("--out", type=Path, default=Path("build/gpu.md"))
    parser.add_argument("--seconds", type=float, default=300, help="later rows are given up")
    parser.add_argument("--device", help="by default the GPU")
    arguments = parser.parse_args()
    if unknown := set(arguments.rows) - set(ROWS):
        parser.error(f"There is no row {', '.join(unknown)}. Choose from: {', '.join(ROWS)}.")
    if arguments.device != "cpu" and (obstacle := cuda_obstacle()):
        sys.exit(obstacle)
    found = arguments.device or torch.accelerator.current_accelerator(check_available=True)
    if found is None:
        print("There is no GPU, so nothing was measured. `make rehearse-gpu` runs on the CPU.")
        return 0

    device = torch.device(found)
    sizes = ON_THE_CPU if device.type == "cpu" else ON_A_GPU
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory() as scratch, arguments.out.open("w") as table:

        def write(text: str) -> None:
            print(text, flush=True)
            print(text, file=table, flush=True)

        bench = Bench(device, sizes, Path(scratch), time.monotonic() + arguments.seconds)
        complete = report(bench, arguments.rows or list(ROWS), write)
    print(f"\nSaved in {arguments.out}." + ("" if complete else " Not every row was measured."))
    return 0 if complete else 1


if __name__ == "__main__":
    sys.exit(main())
