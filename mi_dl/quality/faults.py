"""Faults of single leads. Each check returns its warnings or raises UnfitLeads.

The thresholds in this package were set on PTB, LUDB and folds 1-8 of PTB-XL.
"""

from collections.abc import Sequence

import numpy as np

from mi_dl.dsp.beats import median
from mi_dl.errors import SignalQualityError
from mi_dl.quality.ecg_likeness import EcgLikeness
from mi_dl.records.leads import LIMB_WEIGHTS, lead_list
from mi_dl.records.record import Record

NOISY = "so noisy that the beats differ"
FLAT_MV = 0.02
_NOISY_LIKENESS = 0.6
_REPEATING_LIKENESS, _LEAST_RICHNESS, _MOST_ECHO = 0.9, 0.1, 0.6
CLIPPED_SHARE = 0.2
# A baseline without noise is a pile of samples too, but lies at zero.
LEAST_RAIL_MV = 0.05
NEAR_RAIL_SHARE = 0.05
# A limb lead across the heart's axis shows no clear beats either, but it is quiet: between the
# beats it is less steep than this share of the other leads' complexes.
QUIET_SHARE = 0.15


class UnfitLeads(SignalQualityError):
    """A fault of some leads, which a model for any leads gets round by leaving them out."""

    def __init__(self, leads: Sequence[str], state: str, remedy: str = "") -> None:
        self.leads = list(leads)
        self.state = state
        self.remedy = remedy
        self.cause = f"{lead_list(leads)} {state}"
        super().__init__(f"{self.cause}. {remedy}".strip())


def flat_rows(signal: np.ndarray) -> np.ndarray:
    return ~(np.fmax.reduce(signal, axis=1) - np.fmin.reduce(signal, axis=1) >= FLAT_MV)


def repeating_rows(measures: EcgLikeness) -> np.ndarray:
    """Leads that repeat one shape which is no tone. A fast heart does so without a rest between."""
    shaped = (measures.richness > _LEAST_RICHNESS) & (measures.echo < _MOST_ECHO)
    return shaped & (measures.likeness > _REPEATING_LIKENESS)


def beatless_rows(measures: EcgLikeness) -> np.ndarray:
    """Leads that are no steeper at the beats than between them: noise, or hum if it repeats."""
    noise = (measures.contrast < 1.6) & (measures.likeness < _NOISY_LIKENESS)
    return noise | ((measures.contrast < 1.2) & ~repeating_rows(measures))


def check_lost_leads(flat: Sequence[str], beatless: Sequence[str], limbs: int) -> list[str]:
    """Judge needed leads that show no beats; `limbs` counts the measured limb leads."""
    lost = [*flat, *beatless]
    # A heart whose axis is square to one limb lead leaves next to nothing in it.
    if len(lost) == 1 and lost[0] in LIMB_WEIGHTS and limbs > 2:
        state = "flat" if flat else "noise without beats"
        return [f"Weak lead: {lost[0]} is {state}. Check the limb electrodes."]
    if flat:
        raise detached(flat)
    if beatless:
        raise without_beats(beatless)
    return []


def detached(leads: Sequence[str]) -> UnfitLeads:
    state = "flat or empty, so an electrode may be detached"
    return UnfitLeads(leads, state, "Check it and the export, and record again.")


def without_beats(leads: Sequence[str]) -> UnfitLeads:
    state = "noise without beats, so an electrode may be detached"
    return UnfitLeads(leads, state, "Check it and record again.")


def loud_rows(measures: EcgLikeness, beating: np.ndarray) -> np.ndarray:
    """Leads whose noise matters beside the complexes of the `beating` ones."""
    complexes = (measures.contrast * measures.background)[beating]
    return measures.background > QUIET_SHARE * median(complexes)


def noisy_rows(measures: EcgLikeness) -> np.ndarray:
    return measures.likeness < _NOISY_LIKENESS


def check_noise(measures: EcgLikeness, rows: dict[str, int]) -> list[str]:
    noisy = [lead for lead, row in rows.items() if noisy_rows(measures)[row]]
    return [f"Noise: {lead_list(noisy)} {NOISY}."] if noisy else []


def check_clipping(record: Record, leads: Sequence[str]) -> list[str]:
    """Clipping piles samples up at a lead's very highest or lowest value."""
    shares: dict[str, float] = {}
    signal = record.signal
    for rails in (np.fmax.reduce(signal, axis=1), np.fmin.reduce(signal, axis=1)):
        at_rail = signal == rails[:, None]
        held = np.count_nonzero(at_rail[:, 1:] & at_rail[:, :-1], axis=1)
        suspects = (held >= max(3, 0.001 * signal.shape[1])) & (np.abs(rails) > LEAST_RAIL_MV)
        for row in np.flatnonzero(suspects):
            values, lead = signal[row], record.leads[row]
            count = np.count_nonzero(at_rail[row])
            span = np.fmax.reduce(values) - np.fmin.reduce(values)
            near = np.count_nonzero(np.abs(values - rails[row]) < NEAR_RAIL_SHARE * span) - count
            if lead in leads and count > near:
                shares[lead] = shares.get(lead, 0) + count / len(values)
    if severe := [lead for lead, share in shares.items() if share > CLIPPED_SHARE]:
        state = f"clipped for {max(shares.values()):.0%} of the time"
        raise UnfitLeads(severe, state, "Record again with a lower gain or a wider range.")
    clipped = [lead for lead in leads if lead in shares]
    return [f"Clipping: {lead_list(clipped)} cut off at the recorder's range."] if clipped else []


def check_copies(measures: EcgLikeness, rows: dict[str, int]) -> list[str]:
    leads, index = list(rows), list(rows.values())
    products = measures.products[np.ix_(index, index)]
    energy = np.diag(products)
    same = energy[:, None] + energy - 2 * products <= 1e-9 * energy
    pairs = [f"{leads[a]} and {leads[b]}" for a, b in np.argwhere(same).tolist() if a < b]
    if not pairs:
        return []
    return [f"Identical leads: {', '.join(pairs[:3])}. Check the electrodes and the export."]
