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
    """Split a signal into narrow-band modes by multivariate variational mode decomposition (MVMD).

    Each mode has one centre frequency, which all leads share. Any axes before the leads are a
    batch. Each item of the batch converges on its own, so no result depends on the other items.

    A NumPy array is decomposed on all CPU cores, or on as many as the environment variable
    `NUMBA_NUM_THREADS` says. A torch tensor is decomposed on its own device, and on CUDA by a
    Triton kernel. float64 input is computed in float64, without that kernel. All other input is
    computed in float32.

    Args:
        x: The signal, as an array or tensor of shape (..., leads, time). For a single lead, pass
            `x[None]`.
        n_modes: The number of modes. The centre of mode k starts at `0.5 * k / n_modes` cycles a
            sample, and the modes are returned in that order.
        alpha: The penalty on bandwidth. A larger value gives narrower modes.
        tau: The step of the dual ascent, which pushes the sum of the modes towards the signal. At
            0 the modes may leave noise out.
        tol: The tolerance for convergence. The updates stop once the summed squared change of the
            spectra, divided by twice the signal's length, is below it.
        max_iter: The largest number of updates.
        exact: Whether to iterate on every frequency. Otherwise a beat of 650 or 651 samples at the
            default settings takes the [fast form](methods.md#mmdcnn), which iterates on fewer
            frequencies unless the beat proves to need all. float64 input is always exact.

    Returns:
        The modes in the units of `x`, of shape (..., leads, modes, time). They are an array if `x`
            is an array, and a tensor if `x` is a tensor.

    Raises:
        MiDlError: `x` has too few axes or holds NaN or infinity, or a setting is out of range.

    Examples:
        >>> import mi_dl
        >>> record = mi_dl.read_record("demo/new-patients/inferior.hea")
        >>> beat = record.signal[-3:, 250:901]  # the first beat, in the leads X, Y and Z
        >>> mi_dl.dsp.mvmd(beat).shape
        (3, 5, 651)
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
