"""When the kernel is used, and when plain torch takes over. The CPU stands in for the GPU."""

import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from mvmd_signals import assert_close, simulated_beats

from mi_dl.dsp import modes_choice, mvmd
from mi_dl.dsp.modes_settings import MvmdSettings
from mi_dl.dsp.modes_torch import torch_gains

KERNEL = "mi_dl.dsp.modes_kernel"


@pytest.fixture(scope="module")
def beats():
    return simulated_beats()[:2]


@pytest.fixture(autouse=True)
def _cpu_as_gpu(monkeypatch):
    monkeypatch.setattr(modes_choice, "_KERNEL_DEVICE", "cpu")
    monkeypatch.setattr(modes_choice, "_given_up", False)
    modes_choice._fault_of_kernel.cache_clear()
    yield
    modes_choice._fault_of_kernel.cache_clear()


@pytest.fixture
def install(monkeypatch):
    """Puts a function in the kernel's place."""

    def put(gains):
        monkeypatch.setitem(sys.modules, KERNEL, SimpleNamespace(kernel_gains=gains))

    return put


def assert_right(beats, **settings):
    modes = mvmd(torch.from_numpy(beats), max_iter=5, **settings).numpy()
    assert_close(modes, mvmd(beats, max_iter=5, **settings), beats, 1e-5)


def assert_torch_takes_over(beats, caplog, cause):
    for settings in ({}, {}, {"n_modes": 3}):
        assert_right(beats, **settings)
    (warning,) = caplog.records
    assert warning.levelname == "WARNING"
    assert "plain torch" in warning.message
    assert cause in warning.message


def test_a_sound_kernel_is_tried_once_for_each_form_and_then_used(beats, install, caplog):
    batches = []

    def sound(power, tol, settings):
        batches.append(len(power))
        return torch_gains(power, tol, settings)

    install(sound)
    for settings in ({}, {"tol": 0}, {"exact": True}, {"alpha": 500}):
        assert_right(beats, **settings)
    assert batches == [4, 2, 2, 4, 2, 2]
    assert not caplog.records


def test_without_triton(beats, monkeypatch, caplog):
    monkeypatch.delitem(sys.modules, KERNEL, raising=False)
    monkeypatch.setitem(sys.modules, "triton", None)
    assert_torch_takes_over(beats, caplog, "Triton is not installed")


def test_a_kernel_that_does_not_compile(beats, install, caplog):
    def uncompiled(*given):
        raise RuntimeError("Failed to find C compiler")

    install(uncompiled)
    assert_torch_takes_over(beats, caplog, "RuntimeError: Failed to find C compiler")


WRONG_KERNELS = {
    "one percent off": lambda *given: 1.01 * torch_gains(*given),
    "NaN": lambda *given: np.nan * torch_gains(*given),
    "never stops early": lambda power, tol, settings: torch_gains(power, 0 * tol, settings),
    "stops at the first check": lambda power, tol, settings: torch_gains(
        power, tol, replace(settings, max_iter=50)
    ),
}


@pytest.mark.parametrize("name", WRONG_KERNELS)
def test_a_kernel_that_disagrees(beats, install, caplog, name):
    install(WRONG_KERNELS[name])
    assert_torch_takes_over(beats, caplog, "differs from the CPU")


def test_a_full_gpu_does_not_count_against_the_kernel(beats, install):
    def out_of_memory(*given):
        raise torch.OutOfMemoryError

    install(out_of_memory)
    with pytest.raises(torch.OutOfMemoryError):
        mvmd(torch.from_numpy(beats))
    install(torch_gains)
    assert modes_choice.uses_kernel(torch.from_numpy(beats), MvmdSettings())


@pytest.mark.parametrize(
    ("signals", "n_modes"),
    [
        (torch.ones(1, 1, 651, dtype=torch.float64), 5),
        (torch.ones(1, 1, 651, device="meta"), 5),
        (torch.ones(1, 1, modes_choice.MAX_LENGTH + 1), 5),
        (torch.ones(1, 1, 651), modes_choice.MAX_MODES + 1),
    ],
    ids=["float64", "another device", "long", "many modes"],
)
def test_what_the_kernel_does_not_take_goes_to_torch_quietly(signals, n_modes, install, caplog):
    install(torch_gains)
    assert not modes_choice.uses_kernel(signals, MvmdSettings(n_modes))
    assert not caplog.records
