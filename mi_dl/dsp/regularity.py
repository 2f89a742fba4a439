"""Entropies that compare every short template of a series with every other.

Each takes (..., time) and returns (...) in nats. Distances are Chebyshev, and a constant series
has entropy 0.
"""

import numba
import numpy as np

from mi_dl.argument_checks import check_count, check_positive
from mi_dl.dsp.series import as_series, centre, z_score

_LOG2_E = np.float32(np.log2(np.e))
# Taylor series of 2**f, highest power first. On |f| <= 1/2 it is exact to float32.
_EXP2_SERIES = tuple(
    np.float32(np.log(2) ** power / np.prod(np.arange(1.0, power + 1)))
    for power in range(6, -1, -1)
)
# Enough distances to fill the vector units, few enough to stay in the first-level cache.
_CHUNK = 2048


def match_entropies(
    x: np.ndarray, dimension: int = 2, tolerance: float = 0.2
) -> tuple[np.ndarray, np.ndarray]:
    """Pincus's approximate entropy and the sample entropy, which count the same matches.

    `tolerance` is in standard deviations. Sample entropy, ln(C_m / C_m+1), is the correlation-sum
    estimate of the Kolmogorov-Sinai entropy. Where no templates match that ratio is undefined,
    and the result is its largest finite value, the log of the number of pairs.
    """
    check_count("dimension", dimension, 1)
    check_positive("tolerance", tolerance)
    series = as_series(x, "Approximate or sample entropy", dimension + 2)
    short, long = _count_matches(series, dimension, tolerance * centre(series).std(axis=-1))
    n_short, n_long = short.shape[1], long.shape[1]
    approximate = np.log(short / n_short).mean(axis=-1) - np.log(long / n_long).mean(axis=-1)

    # Sample entropy leaves out self-matches, and the last short template, which has no sequel.
    short_pairs = (short.sum(axis=-1) - n_short) / 2 - (short[:, -1] - 1)
    long_pairs = (long.sum(axis=-1) - n_long) / 2
    all_pairs = n_long * (n_long - 1) / 2
    ratio = np.where(long_pairs > 0, short_pairs / np.maximum(long_pairs, 1), all_pairs)
    shape = np.shape(x)[:-1]
    return approximate.reshape(shape), np.log(ratio).reshape(shape)


def fuzzy_entropy(
    x: np.ndarray, dimension: int = 2, width: float | np.ndarray = 0.2, standardize: bool = True
) -> np.ndarray:
    """Chen's fuzzy entropy: mean-free templates at distance d match by exp(-d**2 / width).

    `width` is one number or one for each series. With `standardize` each series is z-scored
    first; without, `width` is in the squared units of `x`. Matches are computed in float32.
    """
    check_count("dimension", dimension, 1)
    series = as_series(x, "Fuzzy entropy", dimension + 2)
    shape = np.shape(x)[:-1]
    widths = np.broadcast_to(width, shape).reshape(-1, 1)
    if widths.size:
        check_positive("width", float(widths.min()))
    scaled = (z_score(series) if standardize else centre(series)) / np.sqrt(widths)
    count = series.shape[-1] - dimension
    short = _fuzzy_matches(scaled, dimension, count)
    long = _fuzzy_matches(scaled, dimension + 1, count)
    return np.log(short / long).reshape(shape)


@numba.njit(cache=True, nogil=True)
def _count_matches(
    series: np.ndarray, dimension: int, radii: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each template of `dimension` and of `dimension` + 1 samples, how many lie near it."""
    length = series.shape[1]
    n_short = length - dimension + 1
    short = np.ones((len(series), n_short), np.int32)
    long = np.ones((len(series), n_short - 1), np.int32)
    near = np.empty(length, np.int32)
    match = np.empty(length, np.int32)
    for row in range(len(series)):
        x, radius = series[row], radii[row]
        # Templates a fixed lag apart share their sample comparisons.
        for lag in range(1, n_short):
            later = x[lag:]
            for i in range(length - lag):
                near[i] = abs(x[i] - later[i]) <= radius
            pairs = n_short - lag
            for i in range(pairs):
                match[i] = near[i]
            for offset in range(1, dimension):
                _keep_where(match, near[offset:], pairs)
            _add(short[row], match, pairs)
            _add(short[row, lag:], match, pairs)
            _keep_where(match, near[dimension:], pairs - 1)
            _add(long[row], match, pairs - 1)
            _add(long[row, lag:], match, pairs - 1)
    return short, long


@numba.njit(inline="always")
def _keep_where(match: np.ndarray, near: np.ndarray, count: int) -> None:
    for i in range(count):
        match[i] &= near[i]


@numba.njit(inline="always")
def _add(total: np.ndarray, match: np.ndarray, count: int) -> None:
    for i in range(count):
        total[i] += match[i]


@numba.njit(cache=True, nogil=True, fastmath=True)
def _fuzzy_matches(series: np.ndarray, dimension: int, count: int) -> np.ndarray:
    """Sum exp(-d**2) over all pairs of the first `count` mean-free templates of each series."""
    totals = np.zeros(len(series))
    # Stored twice over, so that every lag pairs `count` templates in one straight loop.
    templates = np.empty((dimension, 2 * count), np.float32)
    distances = np.empty(_CHUNK + count, np.float32)
    for row in range(len(series)):
        x = series[row]
        for i in range(count):
            mean = 0.0
            for k in range(dimension):
                mean += x[i + k] / dimension
            for k in range(dimension):
                templates[k, i] = templates[k, i + count] = x[i + k] - mean
        filled = 0
        for lag in range(1, count // 2 + 1):
            # Half way round the circle, the second half would repeat the first.
            pairs = lag if 2 * lag == count else count
            out = distances[filled:]
            for i in range(pairs):
                out[i] = 0
            for k in range(dimension):
                first, second = templates[k], templates[k, lag:]
                for i in range(pairs):
                    gap = abs(first[i] - second[i])
                    out[i] = gap if gap > out[i] else out[i]
            filled += pairs
            if filled >= _CHUNK or lag == count // 2:
                totals[row] += _sum_gaussians(distances, filled)
                filled = 0
    return totals


@numba.njit(cache=True, nogil=True, fastmath=True)
def _sum_gaussians(distances: np.ndarray, count: int) -> float:
    """Sum exp(-d**2). A call to exp would keep the compiler from vectorizing the loop."""
    total = np.float32(0)
    for i in range(count):
        # The floor keeps each term a normal float32 above zero, so that the entropy is finite.
        power = max(-_LOG2_E * distances[i] * distances[i], np.float32(-120))
        whole = np.int32(power - np.float32(0.5))
        fraction = power - np.float32(whole)
        value = np.float32(0)
        for coefficient in _EXP2_SERIES:
            value = value * fraction + coefficient
        total += value * np.int32((whole + 127) << 23).view(np.float32)
    return float(total)
