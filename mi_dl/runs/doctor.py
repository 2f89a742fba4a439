"""`mi-dl doctor`: try, on this machine's own device, what our tests can try only on a CPU."""

import copy
import csv
import json
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch

from mi_dl.archives.predictor import Predictor
from mi_dl.config.loading import load_config
from mi_dl.config.settings import Config
from mi_dl.datasets.synthetic import simulate_record, write_cohort
from mi_dl.dsp.precision import full_float32
from mi_dl.errors import MiDlError
from mi_dl.evaluation.predictions_table import PREDICTIONS
from mi_dl.features.base import BeatTensor
from mi_dl.features.preprocessing import Preprocessing, prepare
from mi_dl.models.mmdcnn import MMDCNN
from mi_dl.models.resnet import ResNet
from mi_dl.records.reader import read_record
from mi_dl.runs.doctor_callbacks import InterruptOnce, WatchSteps
from mi_dl.runs.pipeline import train_run

# Of the largest value. Honest float32 differs by less; a wrong kernel by far more.
_TOLERANCE = 5e-3
_BEATS = 64
_WAITS = "waits.json"


class CheckFailed(MiDlError):
    pass


@dataclass(frozen=True)
class CheckResult:
    name: str
    passed: bool
    text: str


def _require_close(ours: np.ndarray, expected: np.ndarray, what: str) -> str:
    gap = float(np.abs(ours - expected).max() / np.abs(expected).max())
    if not gap <= _TOLERANCE:
        raise CheckFailed(
            f"{what} by {gap:.2g} of the largest value, where {_TOLERANCE} is allowed"
        )
    return f"within {gap:.0e}"


def _timed(work: Callable[[], np.ndarray]) -> tuple[np.ndarray, float]:
    """The result and the seconds of a second call, as the first compiles and warms up."""
    work()
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def _check_tensor(preset: str, device: torch.device) -> str:
    config = load_config(preset)
    tensor = config.features
    # Unfiltered, the simulator's white noise would keep MVMD from its fast form.
    settings = Preprocessing(config.preprocess.leads, lowpass_hz=100)
    assert isinstance(tensor, BeatTensor)
    records = (simulate_record(site) for site in (None, "AMI", "IMI"))
    beats = np.concatenate([prepare(record, settings).beats() for record in records])
    beats = np.resize(beats, (_BEATS, *beats.shape[1:]))
    expected, on_cpu = _timed(lambda: tensor.split(beats))
    ours, on_device = _timed(
        lambda: tensor.split_tensor(torch.from_numpy(beats).to(device)).cpu().numpy()
    )
    close = _require_close(ours, expected, f"torch on {device} differs from NumPy on the CPU")
    return f"{close}; {_BEATS / on_device:,.0f} beats/s by torch, {_BEATS / on_cpu:,.0f} by NumPy"


def _gradients(network: torch.nn.Module, inputs: torch.Tensor) -> np.ndarray:
    network(inputs).square().sum().backward()
    parts = [p.grad.flatten() for p in network.parameters() if p.grad is not None]
    return torch.cat(parts).cpu().numpy()


def _check_gradients(device: torch.device) -> str:
    """Against float64 on the CPU, which takes other kernels than any device's float32."""
    torch.manual_seed(0)
    networks = {
        MMDCNN((15, 651), 2, dense=[16]): (15, 651),
        ResNet((12, 82), 2, dropout=0): (12, 82),
    }
    texts = []
    for network, shape in networks.items():
        inputs, name = torch.randn(8, *shape), type(network).__name__
        expected = _gradients(copy.deepcopy(network).double(), inputs.double())
        with full_float32():
            ours = _gradients(network.to(device), inputs.to(device))
        what = f"those of {name} on {device} differ from float64 on the CPU"
        texts.append(f"{name} {_require_close(ours, expected, what)}")
    return ", ".join(texts)


def _tiny_run(folder: Path, hardware: Mapping[str, Any]) -> Config:
    write_cohort(folder / "data", per_site=3, healthy=12, seconds=6)
    watch = {"class_path": f"{WatchSteps.__module__}.WatchSteps"}
    settings = {
        "data.root": folder / "data",
        "data.cache": folder / "cache",
        "preprocess.beats": "single",
        "model.members": 1,
        "split.test_fraction": 0.3,
        "trainer.max_epochs": 8,
        "trainer.callbacks": [
            f"{InterruptOnce.__module__}.InterruptOnce",
            watch | {"init_args": {"path": folder / _WAITS}},
        ],
    }
    config = load_config("resnet-vcg", {**settings, **hardware})
    # The same steps on any number of devices.
    batch_size = max(2, 16 // (config.trainer.device_count or 1))
    return replace(config, trainer=replace(config.trainer, batch_size=batch_size))


def _check_waits(folder: Path) -> str:
    if not (folder / _WAITS).exists():
        raise CheckFailed("no step was watched, as training failed")
    if places := json.loads((folder / _WAITS).read_text()):
        return f"each step waits for the device, which is slower but right: {'; '.join(places)}"
    return "no step waits for the device"


def _check_run(folder: Path, hardware: Mapping[str, Any]) -> str:
    config, began = _tiny_run(folder, hardware), time.perf_counter()
    with suppress(SystemExit):
        train_run(config, folder / "run")
        raise CheckFailed("the run was to be interrupted, and was not")
    metrics = train_run(config, folder / "run", resume=True)
    assert metrics is not None
    auroc = metrics["detection"]["record"]["auroc"]
    if auroc < 0.9:
        raise CheckFailed(f"it learned too little: AUROC {auroc:.2f} on easy synthetic ECGs")
    # Export has compared the graph with the weights on the CPU; this compares the device.
    predictor = Predictor.load(folder / "run")
    with (folder / "run" / PREDICTIONS).open(encoding="utf-8") as stream:
        rows = list(csv.DictReader(stream))
    exported = [predictor.predict(read_record(folder / "data" / row["record"])) for row in rows]
    close = _require_close(
        np.array([float(row["mi_probability"]) for row in rows]),
        np.array([prediction.mi_probability for prediction in exported]),
        "the device's probabilities differ from the exported model's",
    )
    devices = config.trainer.device_count or 1
    on = f"DDP on {devices} devices" if devices > 1 else "one device"
    return f"{on}; export {close}; {time.perf_counter() - began:.0f} s"


def examine(device: torch.device, hardware: Mapping[str, Any]) -> Iterator[CheckResult]:
    """`hardware` holds the settings that chose `device`, the first of any that they name."""
    with TemporaryDirectory() as scratch:
        yield from _results(device, hardware, Path(scratch))


def _results(
    device: torch.device, hardware: Mapping[str, Any], folder: Path
) -> Iterator[CheckResult]:
    checks: dict[str, Callable[[], str]] = {
        "MVMD tensors": lambda: _check_tensor("mmdcnn", device),
        "Wavelet tensors": lambda: _check_tensor("wavelet-cnn", device),
        "Gradients": lambda: _check_gradients(device),
        "Train, resume and export": lambda: _check_run(folder, hardware),
        "Waiting": lambda: _check_waits(folder),
    }
    for name, check in checks.items():
        try:
            yield CheckResult(name, True, check())
        except MiDlError as error:
            yield CheckResult(name, False, str(error))
        except Exception as error:  # a broken driver or kernel may raise anything
            yield CheckResult(name, False, repr(error))
