"""The checks of an ordinary recording, whose leads run side by side for several beats."""

from contextlib import suppress
from dataclasses import replace
from itertools import compress

import numpy as np

from mi_dl.errors import SignalQualityError
from mi_dl.quality import faults, gaps, lead_choice
from mi_dl.quality.amplitude import check_amplitude
from mi_dl.quality.artefacts import Artefacts, find_artefacts
from mi_dl.quality.beat_finding import Beats, find_beats
from mi_dl.quality.heartbeat import FEW_BEATS, MIN_BEATS, NoHeartbeat, has_room, too_few_beats
from mi_dl.quality.limb_law import check_einthoven
from mi_dl.records.leads import lead_list
from mi_dl.records.record import Record

# Bursts that leave less than this are not cut out: the whole is judged instead.
LEAST_CLEAN_SECONDS = 2.5


def _harmful_artefacts(record: Record) -> Artefacts:
    """A burst is cut out only if it disturbs the beats, and leaves enough of them."""
    artefacts = find_artefacts(record)
    if not artefacts.drowned.any():
        return artefacts
    clean = np.count_nonzero(~artefacts.drowned) * artefacts.chunk / record.fs
    harmless = False
    if not (artefacts.wild.any() or np.isnan(record.signal).any()):
        with suppress(SignalQualityError):
            beats = find_beats(record, list(record.leads), choosing=True)
            lost = any(warning.startswith("Noise") for warning in beats.warnings)
            harmless = not (lost or check_einthoven(record, beats.peaks))
    if harmless or clean < LEAST_CLEAN_SECONDS:
        return replace(artefacts, drowned=np.zeros_like(artefacts.drowned))
    return artefacts


def examine_strip(record: Record, sources: list[str], choosing: bool) -> tuple[Record, Beats]:
    """`record` with its gaps and bursts of noise bridged, and the beats that touch neither.

    When `choosing`, leads that would only earn a warning or cost beats are refused too.
    """
    fs, length = record.fs, record.signal.shape[1]
    record = replace(record, signal=gaps.mark_dropouts(record.signal, fs))
    artefacts = _harmful_artefacts(record)
    if choosing:
        lead_choice.refuse_flat_leads(record)
        lead_choice.refuse_wild_leads(record.leads, artefacts.wild_rows())
    missing, bursts = np.isnan(record.signal), artefacts.bursts(length)
    calm = (
        replace(record, signal=np.where(bursts, np.nan, record.signal)) if bursts.any() else record
    )
    warnings = check_amplitude(calm)

    whole, visible, kept = record, record, None
    if missing.any() or bursts.any():
        whole = replace(record, signal=gaps.bridge(calm.signal))
        # The detector takes its levels from the typical second, which must not be an empty one.
        kept = gaps.outside_long_gaps((missing.mean(axis=0) > 0.5) | bursts, fs)
        visible = replace(whole, signal=whole.signal[:, kept])
    try:
        beats = find_beats(visible, sources, choosing)
    except NoHeartbeat:
        if choosing:
            lead_choice.refuse_drowning_leads(visible)
        raise
    warnings += beats.warnings + faults.check_clipping(calm, sources)
    warnings += artefacts.warnings(record.leads, sources)

    peaks, sound, causes = beats.peaks, beats.sound, []
    if kept is not None:
        peaks = kept[peaks.astype(int)] + peaks % 1
    if bursts.any():
        peaks = peaks[~gaps.touches_gap(peaks, bursts, fs)]
        causes.append(f"noise drowns {bursts.sum() / fs:.2g} s")
        warnings.append(
            f"Noise: it drowns {bursts.sum() / fs:.1f} s of the recording, from second "
            f"{bursts.argmax() / fs:.1f} on. The beats there are left out."
        )
    if missing.any():
        if choosing:
            lead_choice.refuse_holed_leads(record, peaks, FEW_BEATS)
        holed = list(compress(record.leads, missing.any(axis=1)))
        sound = [lead for lead in sound if lead in sources or lead not in holed]
        if holed := [lead for lead in sources if lead in holed]:
            unknown = missing[[record.leads.index(lead) for lead in holed]].any(axis=0)
            touched = gaps.touches_gap(peaks, unknown, fs)
            peaks = peaks[~touched]
            causes.append(f"{lead_list(holed)} missing or flat for {unknown.sum() / fs:.3g} s")
            warnings.append(f"Gaps: {causes[-1]}, which costs {touched.sum()} of the beats found.")
    return whole, Beats(peaks, sound, warnings + _check_count(record, peaks, causes))


def _check_count(record: Record, peaks: np.ndarray, causes: list[str]) -> list[str]:
    fs, length = record.fs, record.signal.shape[1]
    count = np.count_nonzero(has_room(peaks, record))
    if count < MIN_BEATS:
        note = f", as {' and '.join(causes)}" if causes else ""
        raise too_few_beats(f"{count} whole in {length / fs:.3g} s at {fs:g} Hz{note}")
    if count < FEW_BEATS:
        return [f"Few beats: the verdict rests on {count}. Ten seconds are better."]
    return []
