"""The one in-memory form of a recording."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mi_dl.notebook import picture_of
from mi_dl.records.lead_spelling import canonical_lead


@dataclass(frozen=True, eq=False)
class Record:
    """One recording: its signal, the names of its leads and its sampling rate.

    `read_record` makes a Record from a file. Make one yourself if you hold the signal as an array.
    The signal is checked when the Record is used, and not when it is made. In a notebook, a Record
    is displayed as a picture of the ECG.

    Attributes:
        signal: The samples in mV, as an array of shape (leads, time). NaN marks a missing sample.
            `read_record` gives float32.
        leads: The name of each row of `signal`: I, II, III, aVR, aVL, aVF, V1 to V6, or X, Y and Z
            for the Frank leads of a vectorcardiogram. Spellings that files use, such as "avr" or
            "ECG V1", are converted to these names.
        fs: The sampling rate in Hz.
        name: The name of the recording in messages and predictions, which is usually its path.
        warnings: Messages about anything that was assumed or derived while the file was read.
        age: The patient's age in years, or None if it is unknown.
        sex: The patient's sex as "female" or "male", or None if it is unknown.
        fs_stated: Internal. It is true if a file stated `fs`, which the signal checks then trust
            more than a rate that was typed in.

    Examples:
        >>> import mi_dl
        >>> import numpy as np
        >>> signal = np.zeros((2, 5000))  # two leads, ten seconds at 500 Hz
        >>> record = mi_dl.Record(signal, ["avr", "ECG V1"], fs=500, age=63, sex="female")
        >>> record.leads
        ('aVR', 'V1')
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
