"""Fractal dimension, Lempel-Ziv complexity and Lyapunov exponent: (..., time) -> (...)."""

import numba
import numpy as np

from mi_dl.argument_checks import check_count
from mi_dl.dsp.series import as_series


def higuchi_dimension(x: np.ndarray, k_max: int = 10) -> np.ndarray:
    """Higuchi's fractal dimension: 1 for a line or a constant, about 2 for white noise.

    `k_max` is capped at half the length, beyond which some sub-series have a single sample.
    """
    check_count("k_max", k_max, 2)
    series = as_series(x, "Higuchi's dimension", 4)
    return _higuchi(series, min(k_max, series.shape[-1] // 2)).reshape(np.shape(x)[:-1])


def lempel_ziv_complexity(x: np.ndarray) -> np.ndarray:
    """Phrases in the 1976 parsing of `x > median`, over the n / log2(n) of a random sequence."""
    series = as_series(x, "Lempel-Ziv complexity", 2)
    length = series.shape[-1]
    phrases = _count_phrases(series > np.median(series, axis=-1, keepdims=True))
    return (phrases * np.log2(length) / length).reshape(np.shape(x)[:-1])


def lyapunov_exponent(
    x: np.ndarray, dimension: int = 2, separation: int = 5, steps: int = 10
) -> np.ndarray:
    """Rosenstein's largest Lyapunov exponent, in nats a sample, at an embedding delay of 1.

    Each point is paired with its nearest neighbour more than `separation` samples away, and both
    are followed for `steps` samples. Where no pair ever parts, as in a constant, the result is 0.
    """
    check_count("dimension", dimension, 1)
    check_count("separation", separation, 0)
    check_count("steps", steps, 2)
    series = as_series(x, "The Lyapunov exponent", dimension + steps + 2 * separation)
    return _rosenstein(series, dimension, separation, steps).reshape(np.shape(x)[:-1])


@numba.njit(cache=True, nogil=True)
def _slope(x: np.ndarray, y: np.ndarray, count: int) -> float:
    """The least-squares slope through the first `count` points."""
    mean = x[:count].sum() / count
    covariance = variance = 0.0
    for i in range(count):
        covariance += (x[i] - mean) * y[i]
        variance += (x[i] - mean) ** 2
    return covariance / variance


@numba.njit(cache=True, nogil=True, fastmath=True)
def _total_gap(first: np.ndarray, second: np.ndarray, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += abs(first[i] - second[i])
    return total


@numba.njit(cache=True, nogil=True)
def _higuchi(series: np.ndarray, k_max: int) -> np.ndarray:
    length = series.shape[1]
    dimensions = np.ones(len(series))
    log_scales, log_lengths = np.empty(k_max), np.empty(k_max)
    for row in range(len(series)):
        x, points = series[row], 0
        for k in range(1, k_max + 1):
            # The first `extra` of the k sub-series have one step more than the others.
            steps, extra = divmod(length - k, k)
            longer = 0.0
            for step in range(steps + 1):
                longer += _total_gap(x[step * k :], x[step * k + k :], extra)
            shorter = max(_total_gap(x, x[k:], length - k) - longer, 0.0)
            curve = (longer / (steps + 1) + shorter / steps) * (length - 1) / k**3
            if curve > 0:
                log_scales[points], log_lengths[points] = -np.log(k), np.log(curve)
                points += 1
        if points > 1:
            dimensions[row] = _slope(log_scales, log_lengths, points)
    return dimensions


@numba.njit(cache=True, nogil=True)
def _count_phrases(symbols: np.ndarray) -> np.ndarray:
    length = symbols.shape[1]
    phrases = np.zeros(len(symbols))
    for row in range(len(symbols)):
        bits, start = symbols[row], 0
        while start < length:
            # A phrase is the longest copy of something that began earlier, and one more symbol.
            longest = 0
            for source in range(start):
                if start + longest == length:
                    break
                if bits[source + longest] != bits[start + longest]:
                    continue
                copied = 0
                while start + copied < length and bits[source + copied] == bits[start + copied]:
                    copied += 1
                longest = max(longest, copied)
            phrases[row] += 1
            start += longest + 1
    return phrases


@numba.njit(cache=True, nogil=True)
def _nearest_neighbours(x: np.ndarray, count: int, dimension: int, separation: int) -> np.ndarray:
    """For each of the first `count` embedded points, the nearest; of equals, the earliest."""
    neighbours = np.zeros(count, np.int64)
    nearest, squared = np.full(count, np.inf), np.empty(count)
    # A lag at a time and without branches, so that every loop is vectorized.
    for lag in range(separation + 1, count):
        pairs = count - lag
        for i in range(pairs):
            squared[i] = 0
        for k in range(dimension):
            first, second = x[k:], x[k + lag :]
            for i in range(pairs):
                squared[i] += (first[i] - second[i]) ** 2
        for i in range(pairs):
            closer = np.int64(squared[i] < nearest[i])
            neighbours[i] += closer * (i + lag - neighbours[i])
            nearest[i] = min(nearest[i], squared[i])
        later_neighbours, later_nearest = neighbours[lag:], nearest[lag:]
        for i in range(pairs):
            closer = np.int64(squared[i] <= later_nearest[i])
            later_neighbours[i] += closer * (i - later_neighbours[i])
            later_nearest[i] = min(later_nearest[i], squared[i])
    return neighbours


@numba.njit(cache=True, nogil=True)
def _rosenstein(series: np.ndarray, dimension: int, separation: int, steps: int) -> np.ndarray:
    starts = series.shape[1] - dimension - steps + 2
    exponents = np.zeros(len(series))
    times, divergence = np.empty(steps), np.empty(steps)
    for row in range(len(series)):
        x = series[row]
        neighbours = _nearest_neighbours(x, starts, dimension, separation)
        points = 0
        for step in range(steps):
            total, product, apart = 0.0, 1.0, 0
            for i in range(starts):
                gap = 0.0
                for k in range(step, step + dimension):
                    gap += (x[i + k] - x[neighbours[i] + k]) ** 2
                if gap > 0:
                    apart += 1
                    # One log of a product serves many gaps, while the product stays in range.
                    if 1e-200 < product * gap < 1e200:
                        product *= gap
                    else:
                        total, product = total + np.log(product), gap
            if apart:
                times[points], divergence[points] = step, (total + np.log(product)) / (2 * apart)
                points += 1
        if points > 1:
            exponents[row] = _slope(times, divergence, points)
    return exponents
