"""The choice between the device and the CPU workers, on a clock that only `Costly` moves."""

import logging
from dataclasses import dataclass, field, replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from small_runs import config

from mi_dl import BeatDataModule
from mi_dl.batches import record_rows, tensor_device
from mi_dl.batches.cohort_rows import prepare_rows
from mi_dl.batches.prepared_cohort import open_cohort
from mi_dl.batches.record_rows import Recipe, extract_all
from mi_dl.batches.tensor_device import faster_device
from mi_dl.datasets.loading import DataSettings, load_cohort
from mi_dl.features.preprocessing import Preprocessing
from mi_dl.features.waveform import Waveform

DEVICE = "cpu:0"
SAMPLE = np.ones((3, 3, 651), np.float32)
VCG = Preprocessing(leads=("X", "Y", "Z"), max_beats=2)


@dataclass(frozen=True)
class Costly(Waveform):
    """A beat costs 1 on the CPU and a call `call_cost` on the device; first calls cost more."""

    call_cost: float = 0
    warm_ups: tuple[float, float] = (0, 0)
    calls: list = field(default_factory=list)

    def transform(self, beats, device="cpu"):
        self.calls.append((device, len(beats)))
        return super().transform(beats, device)

    def clock(self):
        places = {device for device, _ in self.calls}
        first = sum(self.warm_ups[device == DEVICE] for device in places)
        return first + sum(n if device == "cpu" else self.call_cost for device, n in self.calls)


@pytest.fixture
def costly(monkeypatch, caplog):
    caplog.set_level(logging.INFO, "mi_dl")
    monkeypatch.setattr(logging.getLogger("mi_dl"), "propagate", True)

    def make(**costs):
        tensor = Costly(**costs)
        monkeypatch.setattr(tensor_device, "perf_counter", tensor.clock)
        return tensor

    return make


@pytest.mark.parametrize(
    ("costs", "batch", "workers", "expected"),
    [
        ({"call_cost": 50}, 200, 1, DEVICE),
        ({"call_cost": 50}, 20, 1, "cpu"),
        ({"call_cost": 50}, 200, 8, "cpu"),
        ({"call_cost": 50, "warm_ups": (0, 1e6)}, 200, 1, DEVICE),
        ({"call_cost": 500, "warm_ups": (1e6, 0)}, 200, 1, "cpu"),
    ],
)
def test_the_faster_is_taken_and_named(costly, caplog, costs, batch, workers, expected):
    assert faster_device(costly(**costs), SAMPLE, DEVICE, batch, workers) == expected
    assert f"tensors on {expected}: " in caplog.text


@pytest.mark.parametrize(("call_cost", "expected"), [(10, DEVICE), (100, "cpu")])
def test_the_cohort_is_built_where_the_trial_says(costly, cohort, call_cost, expected):
    entries = load_cohort(DataSettings(str(cohort))).entries[:20]
    tensor = costly(call_cost=call_cost)
    results = list(extract_all(entries, Recipe(VCG, tensor), DEVICE))
    assert [len(one.rows) for one in results] == [2] * 20
    assert tensor.calls[-1][0] == expected
    assert (DEVICE, 40) in tensor.calls  # the trial had the size of the real batch


def test_the_workers_of_a_large_cohort_are_counted(costly, cohort, monkeypatch, caplog):
    monkeypatch.setattr(record_rows, "cpu_count", lambda: 16)
    entries = load_cohort(DataSettings(str(cohort))).entries[:1] * 200
    # On one core the CPU would take 400.
    assert record_rows._tensor_device(entries, Recipe(VCG, costly(call_cost=50)), DEVICE) == "cpu"
    assert "16 CPU workers" in caplog.text


@pytest.mark.parametrize(
    ("choice", "call_cost", "expected"), [("cpu", 0, "cpu"), ("device", 1e6, DEVICE)]
)
def test_a_setting_forces_either(costly, cohort, tmp_path, caplog, choice, call_cost, expected):
    extra = {"trainer.prepare_on": choice, "data.cache": tmp_path, "preprocess.max_beats": 1}
    settings = replace(config(cohort, extra=extra), features=costly(call_cost=call_cost))
    prepare_rows(settings, *open_cohort(settings.data, settings.wanted), DEVICE, np.empty(0))
    assert {device for device, _ in settings.features.calls} == {expected}
    assert f"tensors on {expected}, as trainer.prepare_on asks" in caplog.text


def test_nothing_is_timed_without_a_device(costly, cohort):
    tensor = costly()
    list(
        extract_all(load_cohort(DataSettings(str(cohort))).entries[:2], Recipe(VCG, tensor), "cpu")
    )
    assert tensor.calls == [("cpu", 2)] * 2


@pytest.mark.parametrize(("choice", "expected"), [("device", DEVICE), ("cpu", "cpu")])
def test_the_datamodule_builds_on_its_trainers_device(costly, cohort, tmp_path, choice, expected):
    extra = {"trainer.prepare_on": choice, "data.cache": tmp_path, "preprocess.max_beats": 1}
    data = BeatDataModule(replace(config(cohort, extra=extra), features=(tensor := costly())))
    strategy = SimpleNamespace(root_device=torch.device(DEVICE))
    data.trainer = SimpleNamespace(state=SimpleNamespace(status="running"), strategy=strategy)
    data.prepare_data()
    assert {device for device, _ in tensor.calls} == {expected}


def test_a_trial_that_runs_out_of_memory_leaves_the_work_to_the_cpu(costly, cohort, caplog):
    class TooLarge(Waveform):
        def split_tensor(self, beats):
            if len(beats) > 8:
                raise torch.OutOfMemoryError("Tried to take 2 GiB")
            return super().split_tensor(beats)

    entries = load_cohort(DataSettings(str(cohort))).entries[:10]
    results = extract_all(entries, Recipe(VCG, TooLarge()), DEVICE)
    assert [len(one.rows) for one in results] == [2] * 10
    (warning,) = (one.message for one in caplog.records if one.levelname == "WARNING")
    assert warning == f"Building waveform tensors on cpu: {DEVICE} ran out of memory."
