"""The guideline's rule for ST elevation, which does not depend on any model.

The cut-offs are those of the Fourth Universal Definition of MI (Thygesen et al. 2018).
"""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from mi_dl.dsp.st_levels import j_point_levels, st_beat
from mi_dl.records.leads import STANDARD_LEADS, providable, select_leads
from mi_dl.records.record import Record

# The limb leads lie in the order aVL, I, -aVR, II, aVF, III. As -aVR is the mean of I and II, it
# is raised whenever both are, and joins them without being named.
_NEIGHBOURS = (
    *pairwise(("aVL", "I", "II", "aVF", "III")),
    *pairwise(("V1", "V2", "V3", "V4", "V5", "V6")),
)


def cut_off(lead: str, age: float | None, sex: str | None) -> float:
    """The least J-point level in mV that counts; the highest that what is known allows."""
    if lead not in ("V2", "V3"):
        return 0.1
    if sex == "female":
        return 0.15
    return 0.2 if age is not None and age >= 40 else 0.25


def j_levels(record: Record, peaks: np.ndarray) -> dict[str, float] | None:
    """The J point against the QRS onset in mV, in each standard lead that is there or follows.

    `record` has no gaps, and `peaks` are its R peaks in fractional samples. None means that there
    is no standard lead, no whole beat, or no clear end to the QRS complex.
    """
    leads = providable(record.leads, STANDARD_LEADS)
    if not leads:
        return None
    beat = st_beat(select_leads(record, leads).signal, record.fs, np.asarray(peaks, dtype=float))
    levels = None if beat is None else j_point_levels(beat)
    return None if levels is None else dict(zip(leads, levels.tolist(), strict=True))


def elevated_leads(levels: Mapping[str, float], age: float | None, sex: str | None) -> list[str]:
    """The leads that reach their cut-off beside a neighbour that does, in the standard order."""
    raised = {lead for lead, level in levels.items() if level >= cut_off(lead, age, sex)}
    paired = {lead for pair in _NEIGHBOURS if raised.issuperset(pair) for lead in pair}
    return [lead for lead in STANDARD_LEADS if lead in paired]
