"""Measures and rules put together, for one set of leads at a time."""

from typing import NamedTuple

import numpy as np

from mi_dl.dsp.filters import Spectrum
from mi_dl.quality.beat_finding import detect
from mi_dl.quality.checks import Check, judge
from mi_dl.quality.copies import SignalCopies
from mi_dl.quality.findings import Finding, Refusal, Rejection, Unfit
from mi_dl.quality.heartbeat import LONG_RUN, shows_heartbeat
from mi_dl.quality.layout import Leads
from mi_dl.quality.likeness import Pooled
from mi_dl.quality.measures import Measures, Strip
from mi_dl.quality.rules import must_cut, strip_checks


class Examination(NamedTuple):
    """Of leads that passed. `spectrum` has all rows without gaps; the rest is as in `Measures`."""

    findings: list[Finding]
    spectrum: Spectrum
    peaks: np.ndarray
    sound: np.ndarray
    products: np.ndarray


def examine_strip(strip: Strip, leads: Leads) -> Examination:
    """Raises Rejection."""
    measures = Measures(strip, leads, cut=False)
    if must_cut(measures):
        measures = Measures(strip, leads, cut=True)
    try:
        findings = judge(strip_checks(measures), leads.layout.rows)
    except Rejection as rejection:
        if rejection.finding.kind is Refusal.NO_HEARTBEAT and leads.layout.any_leads:
            # Some leads may keep the others from showing it.
            alone = np.eye(len(leads.measured), dtype=bool) & leads.measured
            beating = np.array([row.any() and _beats_alone(measures.copies, row) for row in alone])
            silent = leads.measured & ~beating & beating.any()
            judge([Check(Unfit.BEATLESS, silent)], leads.layout.rows)
        raise
    spectrum = measures.copies.spectrum
    if spectrum.signal is not measures.signal:
        spectrum = Spectrum(measures.signal, spectrum.fs)
    peaks = measures.peaks[measures.used]
    return Examination(findings, spectrum, peaks, measures.sound, measures.products)


def _beats_alone(copies: SignalCopies, lead: np.ndarray) -> bool:
    _, count, likeness = detect(copies, lead)
    pooled = Pooled(likeness, lead, copies)
    return bool(count >= LONG_RUN and shows_heartbeat(pooled) and pooled.repeating)
