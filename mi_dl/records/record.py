"""The one in-memory form of a recording."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mi_dl.notebook import picture_of
from mi_dl.records.lead_spelling import canonical_lead


@dataclass(frozen=True, eq=False)
class Record:
    """A recording.

    Attributes:
        signal: (leads, time) in mV, float32; NaN where a sample is missing.
        leads: one name a row: I, II, III, aVR, aVL, aVF, V1-V6, or X, Y, Z for the Frank leads.
            The spellings that files use, such as 'avr' or 'ECG V1', are turned into these.
        fs: sampling rate in Hz.
        name: what messages call the record, usually its path.
        warnings: what was assumed or derived on the way here.
        age: the patient's age in years, if known.
        sex: "female" or "male", if known.
        fs_stated: whether a file stated `fs`, which the checks then doubt less.
    """

    signal: np.ndarray
    leads: tuple[str, ...]
    fs: float
    name: str = "record"
    warnings: tuple[str, ...] = ()
    age: float | None = None
    sex: str | None = None
    fs_stated: bool = False

    def __post_init__(self) -> None:
        # What is no list of leads stays as it is, for the inspection to explain.
        if not isinstance(self.leads, str):
            with suppress(TypeError):
                leads = tuple(canonical_lead(str(name)) or name for name in self.leads)
                object.__setattr__(self, "leads", leads)

    def _repr_html_(self) -> str | None:
        return picture_of(self, "record")
