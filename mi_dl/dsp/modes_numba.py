"""MVMD on the CPU: a vectorised kernel, with the batch shared out over threads."""

import os
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import scipy.fft

from mi_dl.dsp.modes_grid import CHECK, MAX_TOP_SHARE, TOP_BINS, Grid, RoughnessCheck, coarse_grid
from mi_dl.dsp.modes_settings import MvmdSettings, bin_frequencies

# Rows are padded with zero power to whole vector registers, which spares a scalar tail loop.
_LANES = 16
# A large batch has larger tasks, which wait less for the GIL.
_FEWEST_ITEMS_PER_TASK = 8
_MOST_ITEMS_PER_TASK = 24
_TASKS_PER_THREAD = 8
# Not "arcp" or "afn": a true division has its own unit, while an estimate competes with the rest.
_FAST_MATH = {"reassoc", "contract", "nsz", "nnan", "ninf"}
_kernel = numba.njit(cache=True, nogil=True, fastmath=_FAST_MATH, error_model="numpy")


@_kernel
def _iterate(
    power: np.ndarray,
    frequency: np.ndarray,
    centres: np.ndarray,
    gains: np.ndarray,
    residual: np.ndarray,
    tau: float,
    tol: float,
    max_iter: int,
) -> bool:
    """Update `gains` (modes, bins), and return whether they have converged.

    Frequencies and centres come scaled by sqrt(alpha).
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
            return True
    return False


@_kernel
def _is_rough(gains: np.ndarray, check: RoughnessCheck) -> bool:
    rough = False
    for mode in range(len(gains)):
        gain = gains[mode, check.first_node :]
        for first in range(len(gain) - len(check.stencil) + 1):
            difference = np.float32(0)
            for i in range(len(check.stencil)):
                difference += np.float32(check.stencil[i]) * gain[first + i]
            rough |= bool(abs(difference) > np.float32(check.limit))
    return rough


@_kernel
def _fold(power: np.ndarray, weights: np.ndarray, spans: np.ndarray, out: np.ndarray) -> None:
    """out = power @ weights.T. BLAS would round each item by the shape of its batch."""
    for node, (start, stop) in enumerate(spans):
        weight, near = weights[node, start:stop], power[start:stop]
        total = power.dtype.type(0)
        for i in range(len(weight)):
            total += weight[i] * near[i]
        out[node] = total


@_kernel
def _expand(gains: np.ndarray, weights: np.ndarray, spans: np.ndarray, out: np.ndarray) -> None:
    """out += gains @ weights."""
    for node, (start, stop) in enumerate(spans):
        weight = weights[node, start:stop]
        for mode in range(len(gains)):
            gain, near = gains[mode, node], out[mode, start:stop]
            for i in range(len(weight)):
                near[i] += gain * weight[i]


@_kernel
def _iterate_on_grid(
    powers: np.ndarray,
    tols: np.ndarray,
    first_centres: np.ndarray,
    max_iter: int,
    weights: np.ndarray,
    spans: np.ndarray,
    check: RoughnessCheck,
    work: np.ndarray,
    all_gains: np.ndarray,
    rough: np.ndarray,
) -> None:
    """Fill the zeros of `all_gains`, but for the items that are, or turn out to be, `rough`."""
    power, frequency, residual, gains = work[0], work[1], work[2], work[3:]
    for item, tol in enumerate(tols):
        if rough[item]:
            continue
        _fold(powers[item], weights, spans, power)
        residual[:], gains[:] = 1, 0
        centres = first_centres.copy()
        for done in range(0, max_iter, check.interval):
            updates = min(check.interval, max_iter - done)
            converged = _iterate(power, frequency, centres, gains, residual, 0.0, tol, updates)
            rough[item] = _is_rough(gains, check)
            if converged or rough[item]:
                break
        if not rough[item]:
            _expand(gains, weights, spans, all_gains[item])


def _aligned_zeros(shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = shape[0] * shape[1] * dtype.itemsize
    raw = np.zeros(size + 64, dtype=np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def _exact_gains(powers: np.ndarray, tols: np.ndarray, settings: MvmdSettings) -> np.ndarray:
    """(batch, bins) -> (batch, modes, bins)."""
    length, dtype = powers.shape[1], powers.dtype
    scale = np.sqrt(settings.alpha)
    work = _aligned_zeros((3 + settings.n_modes, -(-length // _LANES) * _LANES), dtype)
    power, frequency, residual, gains = work[0], work[1], work[2], work[3:]
    frequency[:length] = scale * bin_frequencies(length)
    all_gains = np.empty((len(powers), settings.n_modes, length), dtype=dtype)
    for item, tol in enumerate(tols.tolist()):
        power[:length], residual[:], gains[:] = powers[item], 1, 0
        centres = (scale * settings.initial_centres()).astype(dtype)
        _iterate(
            power, frequency, centres, gains, residual, float(settings.tau), tol, settings.max_iter
        )
        all_gains[item] = gains[:, :length]
    return all_gains


def _fast_gains(
    powers: np.ndarray, tols: np.ndarray, settings: MvmdSettings, grid: Grid
) -> np.ndarray:
    """As `_exact_gains`, which is left only the items that are too sharp for the grid."""
    scale = np.sqrt(settings.alpha)
    work = _aligned_zeros((3 + settings.n_modes, len(grid.frequencies)), powers.dtype)
    work[1] = scale * grid.frequencies
    centres = (scale * settings.initial_centres()).astype(powers.dtype)
    gains = np.zeros((len(powers), settings.n_modes, powers.shape[1]), dtype=powers.dtype)
    rough = powers[:, -TOP_BINS:].sum(axis=1) > MAX_TOP_SHARE
    _iterate_on_grid(
        powers,
        tols,
        centres,
        settings.max_iter,
        grid.weights,
        grid.spans,
        CHECK,
        work,
        gains,
        rough,
    )
    if rough.any():
        gains[rough] = _exact_gains(powers[rough], tols[rough], settings)
    return gains


def _decompose(signals: np.ndarray, settings: MvmdSettings, grid: Grid | None) -> np.ndarray:
    spectra = scipy.fft.dct(signals)
    powers = np.square(spectra, dtype=np.float64).sum(axis=1)
    # With unit total power, no amplitude overflows or underflows float32.
    totals = np.maximum(powers.sum(axis=1), 1e-300)
    powers = (powers / totals[:, None]).astype(signals.dtype)
    with np.errstate(over="ignore"):
        tols = settings.tol * 2 * signals.shape[-1] / totals
    if grid:
        gains = _fast_gains(powers, tols, settings, grid)
    else:
        gains = _exact_gains(powers, tols, settings)
    return scipy.fft.idct(spectra[:, :, None] * gains[:, None], overwrite_x=True)


def _thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


def decompose_array(signals: np.ndarray, settings: MvmdSettings) -> np.ndarray:
    """(batch, leads, time) -> (batch, leads, modes, time)."""
    if signals.dtype != np.float64:
        signals = signals.astype(np.float32, copy=False)
    batch, leads, length = signals.shape
    modes = np.empty((batch, leads, settings.n_modes, length), dtype=signals.dtype)
    grid = None if signals.dtype == np.float64 else coarse_grid(length, settings)
    threads = _thread_count()
    size = batch // (_TASKS_PER_THREAD * threads)
    size = min(max(size, _FEWEST_ITEMS_PER_TASK), _MOST_ITEMS_PER_TASK)

    def work(first: int) -> None:
        part = slice(first, first + size)
        modes[part] = _decompose(signals[part], settings, grid)

    # Plain threads, as numba's own pool would compete with torch's for OpenMP.
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, range(0, batch, size)))
    return modes
