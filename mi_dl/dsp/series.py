"""Input checks shared by the measures that reduce (..., time) to one number a series."""

import numpy as np

from mi_dl.errors import UsageError


def as_series(x: np.ndarray, measure: str, min_length: int) -> np.ndarray:
    """Flatten (..., time) to contiguous float64 (series, time), refusing short or broken input."""
    x = np.atleast_1d(np.asarray(x, dtype=np.float64))
    if x.shape[-1] < min_length:
        raise UsageError(f"{measure} needs {min_length} or more samples, not {x.shape[-1]}.")
    if not np.isfinite(x).all():
        raise UsageError(f"{measure} needs finite samples, but some are NaN or infinite.")
    return np.ascontiguousarray(x.reshape(-1, x.shape[-1]))


def centre(x: np.ndarray) -> np.ndarray:
    """Remove the mean along time. A constant series gives exact zeros, not rounding noise."""
    shifted = x - x[..., :1]
    return shifted - shifted.mean(axis=-1, keepdims=True)


def z_score(x: np.ndarray) -> np.ndarray:
    """Scale (..., time) to mean 0 and standard deviation 1. A constant series gives zeros."""
    centred = centre(x)
    spread = centred.std(axis=-1, keepdims=True)
    return centred / np.where(spread > 0, spread, 1)
