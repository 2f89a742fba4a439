"""A few numbers a lead by which a signal is recognised in any file.

A hash would change with the rounding of each format. These are sums of the samples under random
signs, so two sketches are about as far apart as their signals.
"""

import hashlib
from functools import lru_cache

import numpy as np

from mi_dl.records.leads import FRANK_LEADS, STANDARD_LEADS
from mi_dl.records.record import Record

_LEADS = (*STANDARD_LEADS, *FRANK_LEADS)
_SUMS = 12
SKETCH_SHAPE = (len(_LEADS), _SUMS)
# A quieter lead holds mostly rounding, which must not be magnified.
_QUIET_MV = 0.01
# The leads of a long record go a few at a time, which bounds the memory.
_MOST_SAMPLES = 1 << 18


def empty_sketch() -> np.ndarray:
    return np.full(SKETCH_SHAPE, np.nan, np.float32)


@lru_cache(maxsize=16)
def _signs(leads: tuple[str, ...], length: int) -> np.ndarray:
    bits = (
        hashlib.shake_128(f"{lead} {length}".encode()).digest(-(-length // 8)) for lead in leads
    )
    packed = np.frombuffer(b"".join(bits), np.uint8).reshape(len(leads), -1)
    return 2 * np.unpackbits(packed, axis=1, count=length).view(np.int8) - 1


def _sums(signal: np.ndarray, leads: tuple[str, ...]) -> np.ndarray:
    centred, length = signal.astype(np.float64), signal.shape[1]
    means = centred.sum(axis=1, keepdims=True) / length
    if np.isfinite(means).all():
        centred -= means
    else:
        known = np.isfinite(centred)
        counts = known.sum(axis=1, keepdims=True)
        means = centred.sum(axis=1, keepdims=True, where=known) / np.where(counts, counts, np.nan)
        centred = np.where(known | (counts == 0), centred - means, 0)
    sizes = np.sqrt(np.maximum(np.vecdot(centred, centred), length * _QUIET_MV**2))
    centred *= _signs(leads, length)
    return np.add.reduceat(centred, np.arange(_SUMS) * length // _SUMS, axis=1) / sizes[:, None]


def sketch_of(record: Record) -> np.ndarray:
    """NaN for a lead that is missing and 0 for a flat one. Gain and baseline have no effect."""
    sketch, length = empty_sketch(), record.signal.shape[1]
    if length < _SUMS:
        return sketch
    rows = [row for row, lead in enumerate(record.leads) if lead in _LEADS]
    step = max(_MOST_SAMPLES // length, 1)
    for some in (rows[first : first + step] for first in range(0, len(rows), step)):
        leads = tuple(record.leads[row] for row in some)
        with np.errstate(invalid="ignore"):  # infinities of both signs
            sketch[[*map(_LEADS.index, leads)]] = _sums(record.signal[some], leads)
    return sketch
