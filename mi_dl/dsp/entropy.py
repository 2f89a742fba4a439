"""Entropies of a distribution, and the distributions that can be drawn from a series.

Series are (..., time) and distributions (..., outcomes). A constant series has all its weight on
one outcome, and so entropy 0, except that its energy is spread evenly unless it is zero.
"""

import math

import numpy as np

from mi_dl.argument_checks import check_count, check_positive
from mi_dl.dsp.series import as_series, centre


def shannon_entropy(p: np.ndarray) -> np.ndarray:
    """-sum(p ln p), in nats."""
    return -(p * np.log(np.where(p > 0, p, 1))).sum(axis=-1)


def renyi_entropy(p: np.ndarray, order: float = 2.0) -> np.ndarray:
    """ln(sum(p**order)) / (1 - order), in nats. Order 1 is Shannon's."""
    check_positive("order", order)
    return shannon_entropy(p) if order == 1 else np.log((p**order).sum(axis=-1)) / (1 - order)


def tsallis_entropy(p: np.ndarray, order: float = 2.0) -> np.ndarray:
    """(1 - sum(p**order)) / (order - 1). Order 1 is Shannon's."""
    check_positive("order", order)
    return shannon_entropy(p) if order == 1 else (1 - (p**order).sum(axis=-1)) / (order - 1)


def spectral_distribution(x: np.ndarray) -> np.ndarray:
    """The share of each frequency in the one-sided periodogram of the mean-free series."""
    series = as_series(x, "A spectrum", 2)
    spectrum = np.fft.rfft(centre(series))
    power = spectrum.real**2 + spectrum.imag**2
    # All but the zero and Nyquist frequencies stand for a negative frequency too.
    power[:, 1 : (series.shape[-1] + 1) // 2] *= 2
    return _shares(power, x)


def energy_distribution(x: np.ndarray) -> np.ndarray:
    """The share of each sample in the energy. Of wavelet coefficients, it gives wavelet entropy."""
    return _shares(as_series(x, "An energy distribution", 1) ** 2, x)


def amplitude_distribution(x: np.ndarray, bins: int = 10) -> np.ndarray:
    """The share of samples in each of `bins` equal steps from the minimum to the maximum."""
    check_count("bins", bins, 1)
    series = as_series(x, "A histogram", 1)
    raised = series - series.min(axis=-1, keepdims=True)
    span = raised.max(axis=-1, keepdims=True)
    steps = (raised / np.where(span > 0, span, 1) * bins).astype(np.intp)
    return _shares(_count_codes(np.minimum(steps, bins - 1), bins), x)


def ordinal_distribution(x: np.ndarray, order: int = 3) -> np.ndarray:
    """The share of each ordering of `order` successive samples, as in permutation entropy.

    Of two equal samples the earlier counts as the smaller.
    """
    check_count("order", order, 2, 7)
    series = as_series(x, "Permutation entropy", order)
    count = series.shape[-1] - order + 1
    lehmer_codes = np.zeros((len(series), count), np.intp)
    for i in range(order - 1):
        lehmer_codes *= order - i
        for j in range(i + 1, order):
            lehmer_codes += series[:, j : j + count] < series[:, i : i + count]
    return _shares(_count_codes(lehmer_codes, math.factorial(order)), x)


def _count_codes(codes: np.ndarray, outcomes: int) -> np.ndarray:
    offsets = outcomes * np.arange(len(codes))[:, None]
    counts = np.bincount((codes + offsets).ravel(), minlength=outcomes * len(codes))
    return counts.reshape(len(codes), outcomes).astype(np.float64)


def _shares(weights: np.ndarray, x: np.ndarray) -> np.ndarray:
    weights[~weights.any(axis=-1), 0] = 1
    shares = weights / weights.sum(axis=-1, keepdims=True)
    return shares.reshape(*np.shape(x)[:-1], weights.shape[-1])
