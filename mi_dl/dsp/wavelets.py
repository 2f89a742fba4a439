"""Discrete wavelet sub-bands and denoising, along the last axis, with symmetric extension."""

import numpy as np
import pywt

from mi_dl.errors import UsageError, did_you_mean

# The median absolute value of a standard normal variable.
_NORMAL_MEDIAN = 0.6744897501960817


def find_wavelet(wavelet: str | pywt.Wavelet) -> pywt.Wavelet:
    """Look a discrete wavelet up by its PyWavelets name."""
    if not isinstance(wavelet, str):
        return wavelet
    known = pywt.wavelist(kind="discrete")
    if wavelet not in known:
        raise UsageError(f"Unknown wavelet '{wavelet}'. {did_you_mean(wavelet, known)}")
    return pywt.Wavelet(wavelet)


def wavelet_levels(
    x: np.ndarray, wavelet: str | pywt.Wavelet, levels: int
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return the coefficients A_1 ... A_L and D_1 ... D_L of (..., time).

    Unlike `pywt.wavedec`, this keeps every approximation and does not warn when the filter is
    longer than the coarsest band, as it is at the depths the papers use on a single beat.
    """
    if levels < 1:
        raise UsageError(f"A wavelet transform needs 1 or more levels, not {levels}.")
    bank = find_wavelet(wavelet)
    approximations, details = [], []
    for _ in range(levels):
        x, detail = pywt.dwt(x, bank, mode="symmetric")
        approximations.append(x)
        details.append(detail)
    return approximations, details


def wavelet_components(x: np.ndarray, wavelet: str | pywt.Wavelet, levels: int) -> np.ndarray:
    """Split (..., time) into (..., levels + 1, time): A_L, D_L ... D_1, which sum to `x`."""
    bank = find_wavelet(wavelet)
    approximations, details = wavelet_levels(x, bank, levels)
    lengths = [x.shape[-1], *(detail.shape[-1] for detail in details)]
    bands = approximations[-1][..., None, :]
    for level in reversed(range(levels)):
        coarser = pywt.idwt(bands, None, bank, mode="symmetric")
        own = pywt.idwt(None, details[level][..., None, :], bank, mode="symmetric")
        # An odd length comes back one sample longer.
        bands = np.concatenate([coarser, own], axis=-2)[..., : lengths[level]]
    return np.ascontiguousarray(bands)


def denoise(x: np.ndarray, wavelet: str | pywt.Wavelet, levels: int = 4) -> np.ndarray:
    """Soft-threshold D_1 ... D_levels of (..., time) at Donoho's universal threshold.

    The noise level of each row is estimated from the median magnitude of its D_1.
    """
    bank = find_wavelet(wavelet)
    approximations, details = wavelet_levels(x, bank, levels)
    lengths = [x.shape[-1], *(detail.shape[-1] for detail in details)]
    noise = np.median(np.abs(details[0]), axis=-1, keepdims=True) / _NORMAL_MEDIAN
    threshold = noise * float(np.sqrt(2 * np.log(x.shape[-1])))
    clean = approximations[-1]
    for level in reversed(range(levels)):
        kept = details[level] - np.clip(details[level], -threshold, threshold)
        clean = pywt.idwt(clean, kept, bank, mode="symmetric")[..., : lengths[level]]
    return clean
