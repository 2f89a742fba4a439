"""Multivariate variational mode decomposition (ur Rehman and Aftab 2019).

The reference algorithm iterates on the complex spectra of the mirrored leads. Each update
multiplies a spectrum by a real gain that all leads share, and the mirrored transform is a DCT-II
up to a phase. So every back end iterates on the (modes, time) gains alone, weighted by the power
summed over the leads, and applies them once at the end. That is the exact form; `modes_grid`
describes the faster one.
"""

import sys
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from mi_dl.dsp.modes_settings import MvmdSettings
from mi_dl.errors import UsageError

if TYPE_CHECKING:
    from torch import Tensor


@overload
def mvmd(
    x: np.ndarray,
    n_modes: int = ...,
    alpha: float = ...,
    tau: float = ...,
    tol: float = ...,
    max_iter: int = ...,
    *,
    exact: bool = ...,
) -> np.ndarray: ...
@overload
def mvmd(
    x: "Tensor",
    n_modes: int = ...,
    alpha: float = ...,
    tau: float = ...,
    tol: float = ...,
    max_iter: int = ...,
    *,
    exact: bool = ...,
) -> "Tensor": ...
def mvmd(
    x: Any,
    n_modes: int = 5,
    alpha: float = 2000,
    tau: float = 0,
    tol: float = 1e-7,
    max_iter: int = 499,
    *,
    exact: bool = False,
) -> Any:
    """Split (..., leads, time) into (..., leads, modes, time).

    A NumPy array runs on all CPU cores through numba. A torch tensor runs batched on its own
    device, on CUDA in a Triton kernel. float64 stays float64, which that kernel does not take, and
    anything else is computed in float32. Each item of the batch stops on its own, so no result
    depends on its neighbours.

    Args:
        n_modes: their centres start at 0.5 k / n_modes cycles a sample, and they keep that order.
        alpha: the bandwidth penalty.
        tau: the step of the dual ascent; 0 lets the modes leave noise out.
        tol: stop once the summed squared change of the spectra, over twice the length, is below it.
        max_iter: the most updates.
        exact: iterate on every frequency, as float64 always does. Otherwise a beat (650 or 651
            samples) at the default settings is iterated on fewer, unless it proves to need all.
    """
    settings = MvmdSettings(n_modes, alpha, tau, tol, max_iter, exact)
    torch = sys.modules.get("torch")
    is_tensor = torch is not None and isinstance(x, torch.Tensor)
    signals: Any = x if is_tensor else np.asarray(x)
    if signals.ndim < 2 or 0 in signals.shape[-2:]:
        raise UsageError(
            f"x must be (..., leads, time), not {tuple(signals.shape)}. For one lead pass x[None]."
        )
    if not (signals.isfinite() if is_tensor else np.isfinite(signals)).all():
        raise UsageError("x holds NaN or infinity. Bridge or cut out the gaps first.")

    batch = signals.reshape(-1, *signals.shape[-2:])
    if is_tensor:
        from mi_dl.dsp.modes_choice import decompose_on_device

        modes: Any = decompose_on_device(batch, settings)
    else:
        from mi_dl.dsp.modes_numba import decompose_array

        modes = decompose_array(batch, settings)
    return modes.reshape(*signals.shape[:-1], n_modes, signals.shape[-1])
