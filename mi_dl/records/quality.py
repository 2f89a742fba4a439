"""Whether a recording is fit for a verdict, and which of its beats are."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mi_dl.dsp import detect_r_peaks
from mi_dl.errors import SignalQualityError
from mi_dl.records.leads import STANDARD_LEADS, can_provide, select_leads
from mi_dl.records.record import Record


@dataclass(frozen=True, eq=False)
class Inspection:
    """The needed leads without NaN, and the R peaks of the usable beats at `record.fs`."""

    record: Record
    peaks: np.ndarray


def inspect_signal(record: Record, needed: Sequence[str]) -> Inspection:
    """Check a recording and find its beats."""
    record = replace(record, signal=np.nan_to_num(record.signal))
    selected = select_leads(record, needed)
    if can_provide(record.leads, STANDARD_LEADS):
        record = select_leads(record, STANDARD_LEADS)
    peaks = detect_r_peaks(record.signal, record.fs)
    if len(peaks) < 3:
        raise SignalQualityError(f"{record.name}: too few beats. Record at least ten seconds.")
    return Inspection(selected, peaks)
