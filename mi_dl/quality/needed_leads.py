"""The measured leads that a model's leads are taken or derived from."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mi_dl.dsp.vcg import KORS_LEADS
from mi_dl.quality import faults
from mi_dl.records.leads import (
    FRANK_LEADS,
    LIMB_WEIGHTS,
    STANDARD_LEADS,
    can_provide,
    lead_list,
    limb_pair,
    select_leads,
)
from mi_dl.records.record import Record


def live_leads(record: Record, needed: tuple[str, ...]) -> Record:
    """The measured leads that matter here, in the usual order, without those that hold nothing."""
    varies = np.fmax.reduce(record.signal, axis=1) > np.fmin.reduce(record.signal, axis=1)
    live = [lead for lead, alive in zip(record.leads, varies, strict=True) if alive]
    empty = [lead for lead in source_leads(record.leads, needed) if lead not in live]
    # Exports fill leads that they did not compute with zeros, but I and II are always measured.
    if not can_provide(live, needed) or "I" in empty or "II" in empty:
        raise faults.detached(empty)
    order: tuple[str, ...] = STANDARD_LEADS + FRANK_LEADS
    if can_provide(live, STANDARD_LEADS) and set(needed).isdisjoint(FRANK_LEADS):
        order = STANDARD_LEADS
    record = select_leads(record, [lead for lead in order if lead in live])
    if empty:
        warning = f"Empty leads: {lead_list(empty)} flat or empty, and derived from the others."
        record = replace(record, warnings=(*record.warnings, warning))
    return record


def source_leads(leads: Sequence[str], needed: Sequence[str]) -> list[str]:
    """Which of `leads` the `needed` ones are taken or derived from."""
    wanted = set(needed)
    if wanted.intersection(FRANK_LEADS).difference(leads):
        wanted = wanted.difference(FRANK_LEADS).union(KORS_LEADS)
    if wanted.intersection(LIMB_WEIGHTS).difference(leads):
        wanted.update(limb_pair(leads))
    return [lead for lead in leads if lead in wanted]
