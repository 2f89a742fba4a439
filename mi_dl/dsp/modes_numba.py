"""MVMD on the CPU: a vectorised kernel, with the batch shared out over threads."""

import os
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import scipy.fft

from mi_dl.dsp.modes_settings import MvmdSettings, bin_frequencies

# Rows are padded with zero power to whole vector registers, which spares a scalar tail loop.
_LANES = 16
_ITEMS_PER_TASK = 8
# Not "arcp" or "afn": a true division has its own unit, while an estimate competes with the rest.
_FAST_MATH = {"reassoc", "contract", "nsz", "nnan", "ninf"}


@numba.njit(cache=True, nogil=True, fastmath=_FAST_MATH, error_model="numpy")
def _iterate(
    power: np.ndarray,
    frequency: np.ndarray,
    centres: np.ndarray,
    gains: np.ndarray,
    residual: np.ndarray,
    tau: float,
    tol: float,
    max_iter: int,
) -> None:
    """Fill `gains` (modes, bins). Frequencies and centres come scaled by sqrt(alpha).

    `residual` is 1 - sum(gains) - multiplier / 2.
    """
    zero, one = power.dtype.type(0), power.dtype.type(1)
    half_multiplier = np.zeros_like(power)
    for _ in range(max_iter):
        change = zero
        for mode in range(len(centres)):
            gain, centre = gains[mode], centres[mode]
            weight = moment = zero
            # Once the change is known to exceed the tolerance, the rest of it need not be summed.
            undecided = change < tol
            for i in range(len(power)):
                offset = frequency[i] - centre
                available = residual[i] + gain[i]
                updated = available / (one + offset * offset)
                step = updated - gain[i]
                gain[i] = updated
                residual[i] = available - updated
                mode_power = power[i] * updated * updated
                weight += mode_power
                moment += mode_power * offset
                if undecided:
                    change += power[i] * step * step
            if weight > 0:
                centres[mode] = centre + moment / weight
        if tau > 0:
            for i in range(len(power)):
                ascent = 0.5 * tau * (residual[i] + half_multiplier[i])
                half_multiplier[i] -= ascent
                residual[i] += ascent
        if change < tol:
            break


def _aligned_zeros(shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = shape[0] * shape[1] * dtype.itemsize
    raw = np.zeros(size + 64, dtype=np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def _decompose(signals: np.ndarray, settings: MvmdSettings) -> np.ndarray:
    length, dtype = signals.shape[-1], signals.dtype
    spectra = scipy.fft.dct(signals)
    powers = np.square(spectra, dtype=np.float64).sum(axis=1)
    # With unit total power, no amplitude overflows or underflows float32.
    totals = np.maximum(powers.sum(axis=1), 1e-300)
    powers /= totals[:, None]

    scale = np.sqrt(settings.alpha)
    work = _aligned_zeros((3 + settings.n_modes, -(-length // _LANES) * _LANES), dtype)
    power, frequency, residual, gains = work[0], work[1], work[2], work[3:]
    frequency[:length] = scale * bin_frequencies(length)
    all_gains = np.empty((len(signals), 1, settings.n_modes, length), dtype=dtype)
    for item, total in enumerate(totals.tolist()):
        power[:length], residual[:], gains[:] = powers[item], 1, 0
        centres = (scale * settings.initial_centres()).astype(dtype)
        tol = settings.tol * 2 * length / total
        _iterate(
            power, frequency, centres, gains, residual, float(settings.tau), tol, settings.max_iter
        )
        all_gains[item, 0] = gains[:, :length]
    return scipy.fft.idct(spectra[:, :, None] * all_gains, overwrite_x=True)


def _thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


def decompose_array(signals: np.ndarray, settings: MvmdSettings) -> np.ndarray:
    """(batch, leads, time) -> (batch, leads, modes, time)."""
    if signals.dtype != np.float64:
        signals = signals.astype(np.float32, copy=False)
    batch, leads, length = signals.shape
    modes = np.empty((batch, leads, settings.n_modes, length), dtype=signals.dtype)

    def work(first: int) -> None:
        part = slice(first, first + _ITEMS_PER_TASK)
        modes[part] = _decompose(signals[part], settings)

    # Plain threads, as numba's own pool would compete with torch's for OpenMP.
    with ThreadPoolExecutor(_thread_count()) as pool:
        list(pool.map(work, range(0, batch, _ITEMS_PER_TASK)))
    return modes
