"""MVMD's Triton kernel on CPU tensors, in Triton's interpreter: `make test-triton`.

The interpreter takes seconds for a whole beat, so the short tests mostly stop sooner.
"""

import os

import numpy as np
import pytest
import torch
from coarse_products import coarse_products
from mvmd_signals import assert_close, sharp_signals, simulated_beats
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from mi_dl.dsp import modes_choice, modes_torch, mvmd
from mi_dl.dsp.modes_settings import MvmdSettings
from mi_dl.features.mvmd_modes import MvmdModes
from mi_dl.features.preprocessing import Preprocessing, prepare
from mi_dl.records.reader import read_record

if os.environ.get("TRITON_INTERPRET") != "1":
    pytest.skip("`make test-triton` runs these", allow_module_level=True)

from mi_dl.dsp import modes_kernel

FORMS = pytest.mark.parametrize("exact", [False, True], ids=["fast", "exact"])


@pytest.fixture(scope="module")
def beats():
    return simulated_beats()


@pytest.fixture
def launches(monkeypatch):
    """For each launch, its number of bins and which items then needed every bin."""
    noted, launch = [], modes_kernel._launch

    def launch_and_note(power, tol, gains, needs_every_bin, *rest):
        # The interpreter copies tensors, which a GPU does not.
        with _disable_current_modes():
            launch(power, tol, gains, needs_every_bin, *rest)
            noted.append((power.shape[1], needs_every_bin.tolist()))

    monkeypatch.setattr(modes_kernel, "_launch", launch_and_note)
    return noted


@pytest.fixture
def cpu_as_gpu(monkeypatch):
    monkeypatch.setattr(modes_choice, "_KERNEL_DEVICE", "cpu")
    monkeypatch.setattr(modes_choice, "_given_up", False)


def by_kernel(signals, exact=False, **settings):
    settings = MvmdSettings(exact=exact, **settings)
    given = torch.from_numpy(signals)
    return modes_torch.decompose_tensor(given, settings, modes_kernel.kernel_gains).numpy()


def assert_as_on_the_cpu(signals, tolerance=2e-4, **settings):
    assert_close(by_kernel(signals, **settings), mvmd(signals, **settings), signals, tolerance)


@FORMS
def test_a_whole_beat_a_faint_one_and_a_flat_one(beats, exact):
    assert_as_on_the_cpu(np.stack([beats[0], 1e-3 * beats[1], 0 * beats[0]]), exact=exact)


def test_only_what_is_too_sharp_is_done_again_on_every_bin(beats, launches):
    signals = np.stack([beats[0], *sharp_signals(beats[0])])
    assert_as_on_the_cpu(signals, max_iter=55)
    assert launches == [(bins, [False, True, True, True, True]) for bins in (128, 651)]


def test_the_exact_form_leaves_the_fast_forms_results_alone(beats):
    fast, exact = (by_kernel(beats[:1], exact, max_iter=20) for exact in (False, True))
    assert 0 < np.abs(fast - exact).max() < 1e-3


@FORMS
def test_it_stops_at_the_same_update_as_the_cpu(beats, exact):
    """The tolerance is so coarse that one update more or fewer would show."""
    signals, settings = beats[:2], {"tol": 0.1, "exact": exact}
    assert_as_on_the_cpu(signals, 1e-5, **settings)
    assert np.abs(mvmd(signals, **settings) - mvmd(signals, exact=exact)).max() > 0.01


@pytest.mark.parametrize(
    ("length", "settings"),
    [
        (651, {"n_modes": 1}),
        (651, {"n_modes": 3, "tau": 0.1}),
        (651, {"n_modes": 8, "alpha": 9000}),
        (650, {}),
        (7, {"n_modes": 2}),
    ],
    ids=str,
)
def test_other_settings_and_lengths(beats, length, settings):
    assert_as_on_the_cpu(beats[:2, :, :length], max_iter=12, **settings)


def test_a_result_depends_neither_on_its_batch_nor_on_the_callers_precision(beats):
    together = by_kernel(beats[:3], max_iter=5)
    with coarse_products("cpu"):
        alone = by_kernel(beats[1:2], max_iter=5)
    np.testing.assert_allclose(alone[0], together[1], atol=1e-6)


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.names.append(function.overloadpacket.__name__)
        return function(*args, **(kwargs or {}))


@FORMS
def test_a_batch_takes_under_200_operations_and_waits_once(beats, exact, launches, cpu_as_gpu):
    """Views count too, though they launch nothing. The one wait is the check for NaN."""
    signals = torch.from_numpy(np.stack([beats[0], sharp_signals(beats[0])[2]]))
    counts = []
    for updates in (1, 1, 20):
        launches.clear()
        with Operations() as operations:
            mvmd(signals, exact=exact, max_iter=updates)
        counts.append(len(operations.names) + len(launches))
    print(f"\n{counts[-1]} operations, of which {len(launches)} launch the kernel")
    # The first call tries the kernel out.
    assert counts[1] == counts[2] < 200
    assert len(launches) == (1 if exact else 2)
    waits = [name for name in operations.names if name in ("_local_scalar_dense", "nonzero")]
    assert len(waits) == 1


@FORMS
def test_tensors_are_built_by_the_kernel_once_it_has_passed(
    beats, exact, launches, cpu_as_gpu, caplog
):
    tensor = MvmdModes(exact=exact, max_iter=5)
    built = tensor.transform(beats[:2], "cpu:0")
    np.testing.assert_allclose(built, tensor.transform(beats[:2]), atol=1e-5)
    assert len(launches[-1][1]) == 2
    assert not caplog.records


@pytest.mark.slow
@FORMS
def test_real_beats(real_data, exact):
    settings = Preprocessing(leads=("X", "Y", "Z"), normalize="peak")
    headers = sorted((real_data / "ptb").glob("*/*.hea"))[::4]
    signals = np.stack([prepare(read_record(h, duration=10), settings).beats()[2] for h in headers])
    assert_close(by_kernel(signals, exact), mvmd(signals.astype(float)), signals, 1e-3)


@pytest.mark.slow
@FORMS
def test_whole_beats_with_hum(beats, exact):
    assert_as_on_the_cpu(sharp_signals(beats[0]), exact=exact)


@pytest.mark.slow
@pytest.mark.parametrize("n_modes", [2, 3, 4, 6, 8])
def test_a_whole_beat_with_other_numbers_of_modes(beats, n_modes):
    assert_as_on_the_cpu(beats[:1], n_modes=n_modes)
