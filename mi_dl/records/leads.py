"""The leads, and those that follow from others."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from mi_dl.dsp.vcg import KORS_LEADS, kors_transform
from mi_dl.errors import RecordError
from mi_dl.records.record import Record

STANDARD_LEADS = ("I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6")
FRANK_LEADS = ("X", "Y", "Z")

# Each limb lead as a weighted sum of I and II, after Einthoven and Goldberger.
LIMB_WEIGHTS = {
    "I": (1.0, 0.0),
    "II": (0.0, 1.0),
    "III": (-1.0, 1.0),
    "aVR": (-0.5, -0.5),
    "aVL": (1.0, -0.5),
    "aVF": (-0.5, 1.0),
}


@lru_cache(maxsize=1024)
def _available(leads: tuple[str, ...]) -> frozenset[str]:
    available = set(leads)
    if len(available & LIMB_WEIGHTS.keys()) >= 2:
        available.update(LIMB_WEIGHTS)
    if available.issuperset(KORS_LEADS):
        available.update(FRANK_LEADS)
    return frozenset(available)


def can_provide(leads: Iterable[str], names: Iterable[str]) -> bool:
    """Whether a record with `leads` has or can derive all of `names`."""
    return _available(tuple(leads)).issuperset(names)


def require_leads(record: Record, names: Iterable[str]) -> None:
    available = _available(tuple(record.leads))
    if missing := [name for name in names if name not in available]:
        raise RecordError.about(
            record.name,
            "missing leads",
            f"{lead_list(missing)} missing and cannot be derived from "
            f"{', '.join(record.leads)}. Export the recording with all its leads, or use a "
            "model trained on these.",
        )


def limb_pair(leads: Iterable[str]) -> list[str]:
    """The two of `leads` from which missing limb leads are derived."""
    present = set(leads)
    return [lead for lead in LIMB_WEIGHTS if lead in present][:2]


@lru_cache(maxsize=256)
def providable(leads: tuple[str, ...], wanted: tuple[str, ...]) -> tuple[str, ...]:
    """Those of the `wanted` leads that are among `leads` or follow from them."""
    return tuple(lead for lead in wanted if can_provide(leads, [lead]))


def source_leads(leads: Sequence[str], needed: Sequence[str]) -> list[str]:
    """Which of `leads` the `needed` ones are taken or derived from."""
    wanted = set(needed)
    if wanted.intersection(FRANK_LEADS).difference(leads):
        wanted = wanted.difference(FRANK_LEADS).union(KORS_LEADS)
    if wanted.intersection(LIMB_WEIGHTS).difference(leads):
        wanted.update(limb_pair(leads))
    return [lead for lead in leads if lead in wanted]


def select_leads(record: Record, names: Sequence[str]) -> Record:
    """Return the named leads in that order.

    Missing limb leads follow exactly from any two. Missing Frank leads are estimated from the
    standard leads, with a warning.
    """
    names = tuple(names)
    if names == record.leads:
        return record
    require_leads(record, names)
    rows = dict(zip(record.leads, record.signal, strict=True))
    warnings = record.warnings
    estimate_frank = any(name in FRANK_LEADS and name not in rows for name in names)
    wanted = names + KORS_LEADS if estimate_frank else names
    if limbs := [lead for lead in LIMB_WEIGHTS if lead in wanted and lead not in rows]:
        pair = limb_pair(rows)
        to_pair = np.array([LIMB_WEIGHTS[lead] for lead in pair])
        weights = np.array([LIMB_WEIGHTS[lead] for lead in limbs]) @ np.linalg.inv(to_pair)
        derived = weights.astype(np.float32) @ np.stack([rows[lead] for lead in pair])
        rows.update(zip(limbs, derived, strict=True))
    if estimate_frank:
        # All three are replaced: measured and estimated axes do not form one vector.
        frank = kors_transform(np.stack([rows[lead] for lead in KORS_LEADS]))
        rows.update(zip(FRANK_LEADS, frank, strict=True))
        warnings += ("X, Y and Z are estimated from the standard leads by the Kors transform.",)
    signal = np.stack([rows[name] for name in names])
    return replace(record, signal=signal, leads=names, warnings=warnings)


def lead_list(leads: Sequence[str]) -> str:
    """The start of a sentence about leads: 'lead I is' or 'leads I, II are'."""
    return f"lead {leads[0]} is" if len(leads) == 1 else f"leads {', '.join(leads)} are"
