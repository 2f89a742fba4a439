"""Which leads a model for any leads does better without. Each check raises UnfitLeads."""

from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np

from mi_dl.dsp.r_peaks import locate_r_peaks
from mi_dl.quality import faults, gaps
from mi_dl.quality.ecg_likeness import EcgLikeness, measure_likeness
from mi_dl.quality.heartbeat import LONG_RUN, shows_heartbeat
from mi_dl.records.leads import LIMB_WEIGHTS
from mi_dl.records.record import Record

_HOLED = "missing or flat for much of the recording"
PREFERRED_LIMBS = ("II", "I", "III", "aVF", "aVL", "aVR")


def refuse_flat_leads(record: Record) -> None:
    """`record` has NaN in its gaps. When all leads are flat, the amplitude check says why."""
    flat = faults.flat_rows(record.signal)
    if flat.any() and not flat.all():
        raise faults.detached(list(compress(record.leads, flat)))
    absent = np.isnan(record.signal).mean(axis=1)
    if (holed := absent > absent.min() + 0.5).any():
        raise faults.UnfitLeads(list(compress(record.leads, holed)), _HOLED)


def refuse_wild_leads(leads: Sequence[str], wild: np.ndarray) -> None:
    if wild.any() and not wild.all():
        state = "thrown about by many mV, so an electrode may be loose"
        raise faults.UnfitLeads(list(compress(leads, wild)), state)


def refuse_drowning_leads(record: Record) -> None:
    """Where all leads together show no heartbeat, those that keep the others from showing it."""
    lost = []
    for lead, row in zip(record.leads, record.signal[:, None], strict=True):
        peaks = locate_r_peaks(row, record.fs)
        measures = measure_likeness(row, record.fs, peaks) if len(peaks) >= LONG_RUN else None
        if not (measures and shows_heartbeat(measures) and faults.repeating_rows(measures).all()):
            lost.append(lead)
    if 0 < len(lost) < len(record.leads):
        raise faults.without_beats(lost)


def refuse_noisy_leads(
    measures: EcgLikeness, flat: np.ndarray, rows: Mapping[str, int], measured: Sequence[str]
) -> None:
    """`rows` holds the `measured` leads and those that follow from them."""
    beatless, noisy = faults.beatless_rows(measures), faults.noisy_rows(measures)
    clean = ~(flat | beatless | noisy)
    if not clean.any():
        noisy = np.zeros_like(noisy)  # noisy leads are still better than none
    loud = faults.loud_rows(measures, ~flat & ~beatless)
    counts = loud | np.array([lead not in LIMB_WEIGHTS for lead in rows])

    if lost := [lead for lead in measured if (beatless & counts)[rows[lead]]]:
        raise faults.without_beats(lost)
    if lost := [lead for lead in measured if (noisy & counts)[rows[lead]]]:
        raise faults.UnfitLeads(lost, faults.NOISY)
    # The limb leads share three electrodes. If one that is derived is bad, one of those is off.
    bad = flat | ((beatless | noisy) & loud)
    if spoilt := [lead for lead in LIMB_WEIGHTS if lead in rows and bad[rows[lead]]]:
        limbs = [lead for lead in PREFERRED_LIMBS if lead in measured]
        if not flat[rows[spoilt[0]]]:
            limbs.sort(key=lambda lead: -measures.contrast[rows[lead]])
        raise faults.UnfitLeads(limbs[1:], f"spoilt by the electrode that spoils {spoilt[0]}")


def refuse_holed_leads(record: Record, peaks: np.ndarray, enough: int) -> None:
    """Leads whose gaps would cost the others most of their beats. `record` has NaN in its gaps."""
    touched = np.array([gaps.touches_gap(peaks, np.isnan(row), record.fs) for row in record.signal])
    shared = touched.all(axis=0)
    kept = int(np.count_nonzero(~touched.any(axis=0)))
    possible = int(np.count_nonzero(~shared))
    costs = (touched & ~shared).sum(axis=1)
    if kept < min(possible, max(enough, possible / 2)) and costs.min() < costs.max():
        worst = [
            lead for lead, cost in zip(record.leads, costs, strict=True) if cost == costs.max()
        ]
        raise faults.UnfitLeads(worst, _HOLED)
