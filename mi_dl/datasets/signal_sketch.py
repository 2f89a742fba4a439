"""A few numbers a lead by which a signal is recognised in any file.

A hash would change with the rounding of each format. These are sums of the samples under random
signs, so two sketches are about as far apart as their signals.
"""

import hashlib

import numpy as np

from mi_dl.records.leads import FRANK_LEADS, STANDARD_LEADS
from mi_dl.records.record import Record

_LEADS = (*STANDARD_LEADS, *FRANK_LEADS)
_SUMS = 12
SKETCH_SHAPE = (len(_LEADS), _SUMS)
# A quieter lead holds mostly rounding, which must not be magnified.
_QUIET_MV = 0.01


def empty_sketch() -> np.ndarray:
    return np.full(SKETCH_SHAPE, np.nan, np.float32)


def sketch_of(record: Record) -> np.ndarray:
    """NaN for a lead that is missing and 0 for a flat one. Gain and baseline have no effect."""
    sketch, length = empty_sketch(), record.signal.shape[1]
    if length < _SUMS:
        return sketch
    for lead, samples in zip(record.leads, record.signal, strict=True):
        known = np.isfinite(samples)
        if lead not in _LEADS or not known.any():
            continue
        centred = np.where(known, samples - samples[known].mean(dtype=np.float64), 0.0)
        bits = hashlib.shake_128(f"{lead} {length}".encode()).digest(-(-length // 8))
        signs = np.unpackbits(np.frombuffer(bits, np.uint8), count=length) * 2.0 - 1
        sums = np.add.reduceat(centred * signs, np.arange(_SUMS) * length // _SUMS)
        size = np.sqrt(max(centred @ centred, length * _QUIET_MV**2))
        sketch[_LEADS.index(lead)] = sums / size
    return sketch
