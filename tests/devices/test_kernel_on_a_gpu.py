"""MVMD's Triton kernel on a real GPU: `make test-gpu`."""

import warnings

import numpy as np
import pytest
import torch
from coarse_products import coarse_products
from mvmd_signals import assert_close, sharp_signals, simulated_beats
from torch.profiler import ProfilerActivity, profile

from mi_dl.dsp import modes_choice, mvmd
from mi_dl.dsp.modes_settings import MvmdSettings
from mi_dl.features.wavelet_bands import WaveletBands

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")

FORMS = pytest.mark.parametrize("exact", [False, True], ids=["fast", "exact"])


@pytest.fixture(scope="module")
def beats():
    """Plain, faint, flat and with hum."""
    plain = simulated_beats()
    return np.stack([*plain[:2], 1e-3 * plain[2], 0 * plain[0], *sharp_signals(plain[0])])


def on_gpu(signals, device="cuda", exact=False, **settings):
    """Fails if plain torch would take over, which the log then explains."""
    pytest.importorskip("triton")
    given = torch.from_numpy(signals).to(device)
    assert modes_choice.uses_kernel(given, MvmdSettings(exact=exact, **settings))
    return given


def by_kernel(signals, device="cuda", **settings):
    return mvmd(on_gpu(signals, device, **settings), **settings).cpu().numpy()


@FORMS
def test_it_agrees_with_the_cpu(beats, exact):
    assert_close(by_kernel(beats, exact=exact), mvmd(beats.astype(float)), beats, 1e-3)


@pytest.mark.parametrize(
    ("length", "settings"),
    [(651, {"n_modes": 3, "tau": 0.1}), (651, {"n_modes": 8}), (90, {"n_modes": 2})],
    ids=str,
)
def test_other_settings_and_lengths(beats, length, settings):
    signals, settings = beats[:4, :, :length], settings | {"max_iter": 30}
    assert_close(by_kernel(signals, **settings), mvmd(signals, **settings), signals, 2e-4)


@FORMS
def test_a_result_depends_neither_on_its_batch_nor_on_the_callers_precision(beats, exact):
    """So many that every multiprocessor is full, which would show a race."""
    copies = 500
    expected = np.tile(by_kernel(beats, exact=exact), (copies, 1, 1, 1))
    many = np.tile(beats, (copies, 1, 1))
    with coarse_products("cuda"):
        assert_close(by_kernel(many, exact=exact), expected, many, 2e-4)


@FORMS
def test_a_batch_launches_under_200_operations(beats, exact):
    given = on_gpu(beats, exact=exact)
    mvmd(given, exact=exact)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the profiler's remarks on its own use
        with profile(activities=[ProfilerActivity.CPU, ProfilerActivity.CUDA]) as profiler:
            mvmd(given, exact=exact)
            torch.cuda.synchronize()
        events = profiler.events()
    launched = [event.name for event in events if event.device_type.name == "CUDA"]
    if not launched:
        pytest.skip("the profiler cannot see this GPU")
    assert launched.count("iterate") == (1 if exact else 2)
    assert len(launched) < 200


@pytest.mark.filterwarnings("ignore:Synchronization debug mode")
def test_the_host_does_not_wait_for_the_iteration(beats):
    given, settings = on_gpu(beats), MvmdSettings(exact=False)
    modes_choice.decompose_on_device(given, settings)
    torch.cuda.set_sync_debug_mode("error")
    try:
        modes_choice.decompose_on_device(given, settings)
    finally:
        torch.cuda.set_sync_debug_mode("default")


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="there is one GPU only")
def test_it_runs_where_the_tensor_is(beats):
    assert_close(by_kernel(beats, "cuda:1"), mvmd(beats), beats, 1e-3)


def test_wavelet_bands_are_not_rounded_to_tf32(beats):
    with coarse_products("cuda"):
        bands = WaveletBands().transform(beats, "cuda")
    np.testing.assert_allclose(bands, WaveletBands().transform(beats), atol=2e-5)
