"""The R peaks of a recording, and the checks of single leads that rest on them."""

from dataclasses import dataclass

import numpy as np

from mi_dl.dsp.r_peaks import locate_r_peaks
from mi_dl.quality import faults, heartbeat, lead_choice
from mi_dl.quality.ecg_likeness import EcgLikeness, measure_likeness
from mi_dl.records.leads import FRANK_LEADS, LIMB_WEIGHTS, STANDARD_LEADS, can_provide, select_leads
from mi_dl.records.record import Record


@dataclass(frozen=True, eq=False)
class Beats:
    """`peaks` are in fractional samples, and `sound` names the measured leads that show them."""

    peaks: np.ndarray
    sound: list[str]
    warnings: list[str]


def find_beats(record: Record, sources: list[str], choosing: bool) -> Beats:
    """`record` has no NaN, and only faults of its `sources` count.

    When `choosing`, leads that would only earn a warning are refused too.
    """
    measured = record.leads
    everything = [lead for lead in STANDARD_LEADS if can_provide(measured, [lead])]
    # Frank leads do not vote beside all twelve, so that a record and its 12-lead twin agree.
    voting = STANDARD_LEADS if len(everything) == len(STANDARD_LEADS) else None
    everything += [lead for lead in FRANK_LEADS if lead in measured]
    signal = select_leads(record, everything).signal

    flat = faults.flat_rows(signal)
    voters = ~flat & np.array([voting is None or lead in voting for lead in everything])
    peaks, measures = _detect(signal, voters, record.fs)
    beatless = faults.beatless_rows(measures) & ~flat
    if (beatless & voters).any():
        peaks, measures = _detect(signal, voters & ~beatless, record.fs)
    good = ~flat & ~beatless
    if not heartbeat.shows_heartbeat(
        measures if good.all() else measure_likeness(signal[good], record.fs, peaks)
    ):
        raise heartbeat.NoHeartbeat
    warnings = heartbeat.check_heart_rate(record, np.diff(np.rint(peaks)), measures)

    rows = {lead: row for row, lead in enumerate(everything)}
    if choosing:
        lead_choice.refuse_noisy_leads(measures, flat, rows, measured)
    limbs = sum(lead in LIMB_WEIGHTS for lead in measured)
    warnings += faults.check_lost_leads(
        [lead for lead in sources if flat[rows[lead]]],
        [lead for lead in sources if beatless[rows[lead]]],
        limbs,
    )
    used = {lead: rows[lead] for lead in sources if good[rows[lead]]}
    # Among all limb leads, one is bound to be small; its beats differ without any fault.
    small = ~faults.loud_rows(measures, good) & (limbs > 2)
    judged = {lead: row for lead, row in used.items() if not (lead in LIMB_WEIGHTS and small[row])}
    warnings += faults.check_noise(measures, judged) + faults.check_copies(measures, used)
    # Judged by the voting leads alone, so that twins keep the same beats.
    buried = heartbeat.buried_beats(measures, good & voters)
    # A beat that the recording's end cuts short stands out less, and is not used anyway.
    if lost := np.count_nonzero(buried & heartbeat.has_room(peaks, record)):
        warnings.append(f"Noise: {lost} of {len(peaks)} beats are lost in it and left out.")
    return Beats(peaks[~buried], [lead for lead in measured if good[rows[lead]]], warnings)


def _detect(signal: np.ndarray, voters: np.ndarray, fs: float) -> tuple[np.ndarray, EcgLikeness]:
    if not voters.any():
        raise heartbeat.NoHeartbeat
    peaks = locate_r_peaks(signal if voters.all() else signal[voters], fs)
    if len(peaks) < heartbeat.MIN_BEATS:
        raise heartbeat.too_few_beats(f"{len(peaks)} in {signal.shape[1] / fs:.3g} s at {fs:g} Hz")
    return peaks, measure_likeness(signal, fs, peaks)
