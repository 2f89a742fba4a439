"""The one in-memory form of a recording."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Record:
    """A recording.

    Attributes:
        signal: (leads, time) in mV, float32; NaN where a sample is missing.
        leads: one name a row: I, II, III, aVR, aVL, aVF, V1-V6, or X, Y, Z for the Frank leads.
        fs: sampling rate in Hz.
        name: what messages call the record, usually its path.
        warnings: what was assumed or derived on the way here.
        age: the patient's age in years, if known.
        sex: "female" or "male", if known.
    """

    signal: np.ndarray
    leads: tuple[str, ...]
    fs: float
    name: str = "record"
    warnings: tuple[str, ...] = ()
    age: float | None = None
    sex: str | None = None
