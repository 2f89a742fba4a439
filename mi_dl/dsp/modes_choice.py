"""Whether MVMD of a tensor runs in the Triton kernel or in plain torch."""

import logging
from functools import cache

import numpy as np
import torch
from torch import Tensor

from mi_dl.dsp.modes_grid import CHECK, coarse_grid
from mi_dl.dsp.modes_settings import MvmdSettings
from mi_dl.dsp.modes_torch import decompose_tensor

_KERNEL_DEVICE = "cuda"
# The kernel keeps an item's gains in registers, and more than these do not fit.
MAX_LENGTH, MAX_MODES = 2048, 10
# A trial is short, since many modes can amplify a rounding error until a sound kernel fails it.
# That of the fast form, which has five modes, goes on past the first check of roughness.
_EXACT_UPDATES, _FAST_UPDATES = 10, CHECK.interval + 5
_TOLERANCE = 1e-3

logger = logging.getLogger(__name__)
_given_up = False


def _by_kernel(signals: Tensor, settings: MvmdSettings) -> Tensor:
    from mi_dl.dsp.modes_kernel import kernel_gains

    return decompose_tensor(signals, settings, kernel_gains)


def _trial_beats(length: int) -> Tensor:
    """One for each way through the kernel: plain, with hum, faint so that it stops early, flat."""
    place = np.linspace(0, 1, length)
    waves = np.exp(-(((place - [[0.38], [0.42], [0.8]]) / [[0.012], [0.015], [0.07]]) ** 2))
    beat = np.array([[1, -0.2, 0.3], [0.4, -0.9, 0.1]]) @ waves
    hum = np.cos(0.1 * np.pi * np.arange(length))
    return torch.from_numpy(np.stack([beat, beat + hum, 1e-3 * beat, 0 * beat])).float()


@cache
def _fault_of_kernel(device: torch.device, length: int, settings: MvmdSettings) -> str | None:
    """Why the kernel cannot be trusted, after a trial against the CPU."""
    beats = _trial_beats(length)
    try:
        modes = _by_kernel(beats.to(device), settings).cpu()
    except torch.OutOfMemoryError:
        raise  # no fault of the kernel, and the torch form needs more
    except Exception as error:  # Triton's errors share no base class
        if isinstance(error, ModuleNotFoundError) and error.name == "triton":
            return "Triton is not installed. CUDA builds of torch bring it on Linux"
        return f"its Triton kernel failed with {type(error).__name__}: {str(error).strip()}"
    peaks = beats.abs().amax(dim=(1, 2)).clamp_min(1e-30)
    differences = (modes - decompose_tensor(beats, settings)).abs().amax(dim=(1, 2, 3))
    worst = float((differences / peaks).max())
    if not worst <= _TOLERANCE:
        return f"its Triton kernel differs from the CPU by {worst:.2g} of a trial beat's peak"
    return None


def uses_kernel(signals: Tensor, settings: MvmdSettings) -> bool:
    """Triton compiles for each length, number of modes and form, so each is tried on first use."""
    global _given_up
    length = signals.shape[-1]
    suited = signals.device.type == _KERNEL_DEVICE and signals.dtype != torch.float64
    if _given_up or not suited or length > MAX_LENGTH or settings.n_modes > MAX_MODES:
        return False
    exact = coarse_grid(length, settings) is None
    trial = MvmdSettings(
        n_modes=settings.n_modes,
        tau=0.1 if settings.tau else 0.0,
        max_iter=_EXACT_UPDATES if exact else _FAST_UPDATES,
        exact=exact,
    )
    if fault := _fault_of_kernel(signals.device, length, trial):
        _given_up = True
        logger.warning(
            "MVMD on %s runs in plain torch, which is much slower, because %s.",
            signals.device,
            fault,
        )
    return not fault


def decompose_on_device(signals: Tensor, settings: MvmdSettings) -> Tensor:
    """(batch, leads, time) -> (batch, leads, modes, time)."""
    if uses_kernel(signals, settings):
        return _by_kernel(signals, settings)
    return decompose_tensor(signals, settings)
