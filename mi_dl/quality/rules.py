"""The rules for a rhythm strip, as pure functions of its measures. The first fault decides."""

from typing import Any

import numpy as np

from mi_dl.dsp.arrays import median_among, possibly
from mi_dl.dsp.beats import has_room
from mi_dl.quality.amplitude import amplitude, clipping
from mi_dl.quality.artefacts import JUMP_MV
from mi_dl.quality.beat_finding import Beats
from mi_dl.quality.checks import Check, Checks
from mi_dl.quality.findings import Notice, Refusal, Unfit
from mi_dl.quality.heartbeat import FEW_BEATS, MIN_BEATS, heart_rate, rhythm, shows_heartbeat
from mi_dl.quality.layout import Leads
from mi_dl.quality.likeness import Likeness
from mi_dl.quality.limb_law import einthoven
from mi_dl.quality.measures import Measures

# Of the time, for noise or a wild baseline in one lead.
_NOISY_SHARE = 0.15
_RIPPLE_MV = 0.3
_EDGE_SECONDS = 0.05
# A lead is wild throughout if it swings beyond any heart, and far beyond the calm leads.
_CALM_SWING_MV, _WILD_SWING_MV, _WILD_RATIO = 5.0, 12.0, 10.0
# A limb lead across the heart's axis shows no clear beats either, but it is quiet: between the
# beats it is less steep than this share of the other leads' complexes.
QUIET_SHARE = 0.15
_LIMB_MERITS = {"II": 6, "I": 5, "III": 4, "aVF": 3, "aVL": 2, "aVR": 1}
_DISTURBANCES = {Notice.NOISY_LEADS, Notice.BURIED_BEATS, Notice.LIMB_LAW, Notice.NEGATED_LEAD}


def strip_checks(m: Measures) -> Checks:
    choosing, leads = m.leads.layout.any_leads, m.leads
    if choosing:
        yield from _poor_leads(m)
    yield from amplitude(m.swing, leads)
    yield from _beats(m, choosing)
    yield from clipping(m.clipped, leads)
    yield from _artefacts(m)
    yield from _holes(m)
    yield from _count(m)
    clipped = (leads.sources & (m.clipped > 0)).any()
    yield from einthoven(m.products, m.beats.likeness.contrast, m.sound, leads, clipped)


def must_cut(m: Measures) -> Any:
    """Whether bursts of noise that were left in have disturbed the beats."""
    disturbed = m.may_cut & False
    if possibly(m.may_cut):
        law = einthoven(m.products, m.beats.likeness.contrast, m.sound, m.leads, m.may_cut)
        for kind, holds, *_ in (*_beats(m, choosing=True), *law):
            if kind in _DISTURBANCES or not isinstance(kind, Notice):
                disturbed |= np.any(holds)
    return m.may_cut & disturbed


def _poor_leads(m: Measures) -> Checks:
    """Those that a model for any leads does better without, unless all are so."""
    measured, strip, swings = m.leads.measured, m.strip, m.strip.artefacts.swings
    holed = wild = measured & False
    if possibly(m.holed):
        holed = strip.absent > (strip.absent + ~measured).min() + 0.5
    if possibly(strip.artefacts.wild):
        wild = (strip.artefacts.wild & ~m.drowned[:, None]).mean(axis=0) > _NOISY_SHARE
    if possibly(wide := swings > _WILD_SWING_MV):
        calm = median_among(swings, measured & (swings < _CALM_SWING_MV))
        wild = wild | (wide & (swings > _WILD_RATIO * calm))
    for kind, poor in (Unfit.FLAT, strip.copies.flat), (Unfit.HOLED, holed), (Unfit.WILD, wild):
        if possibly(poor):
            yield Check(kind, measured & poor & (measured & ~poor).any())


def _beats(m: Measures, choosing: bool) -> Checks:
    """When `choosing`, leads that would only earn a warning are unfit too."""
    beats, leads, layout, seen = m.beats, m.leads, m.leads.layout, m.copies.signal.shape[1]
    fs, likeness = layout.fs, beats.likeness
    yield Check(Refusal.NO_HEARTBEAT, beats.unheard)
    found = {"count": beats.count, "seconds": seen / fs, "fs": fs, "least": MIN_BEATS}
    yield Check(Refusal.FEW_PEAKS, beats.count < MIN_BEATS, found)
    samples = np.rint(beats.peaks)
    usual, spread = rhythm(samples[1:] - samples[:-1])
    yield Check(Refusal.NO_HEARTBEAT, ~shows_heartbeat(beats.of_good, spread))
    yield from heart_rate(usual, spread, beats.of_all, fs, layout.fs_stated)
    if possibly(
        leads.available & (beats.flat | beats.beatless | likeness.beatless | likeness.noisy)
    ):
        if choosing:
            yield from _noisy_leads(beats, leads)
        yield from lost_leads(beats.flat, beats.beatless, leads)
        # Among all limb leads, one is bound to be small; its beats differ without any fault.
        small = layout.limbs & ~_loud(likeness, beats.good) & (leads.limb_count > 2)
        yield Check(Notice.NOISY_LEADS, leads.sources & beats.good & likeness.noisy & ~small)
    if possibly(beats.buried):
        # A beat that the recording's end cuts short stands out less, and is not used anyway.
        lost = np.count_nonzero(beats.buried & has_room(beats.peaks, seen, fs))
        yield Check(Notice.BURIED_BEATS, lost > 0, {"count": lost, "total": beats.count})


def _loud(likeness: Likeness, beating: np.ndarray) -> np.ndarray:
    """Leads whose noise matters beside the complexes of the `beating` ones."""
    complexes = median_among(likeness.contrast * likeness.background, beating)
    return likeness.background > QUIET_SHARE * complexes


def _noisy_leads(beats: Beats, leads: Leads) -> Checks:
    likeness, layout = beats.likeness, leads.layout
    beating = leads.available & ~beats.flat & ~likeness.beatless
    # Noisy leads are still better than none.
    noisy, loud = likeness.noisy & (beating & ~likeness.noisy).any(), _loud(likeness, beating)
    counts = leads.measured & (loud | ~layout.limbs)
    yield Check(Unfit.BEATLESS, counts & likeness.beatless)
    yield Check(Unfit.NOISY, counts & noisy)
    # The limb leads share three electrodes. If one that is derived is bad, one of those is off.
    spoilt = leads.available & layout.limbs & (beats.flat | ((likeness.beatless | noisy) & loud))
    usual = np.array([_LIMB_MERITS.get(lead, 0) for lead in layout.rows])
    merits = np.where(beats.flat[(1 * spoilt).argmax()], usual, likeness.contrast)
    limbs = leads.measured & layout.limbs
    best = np.where(limbs, merits, -1).argmax() == np.arange(len(usual))
    yield Check(Unfit.SPOILT, limbs & ~best & spoilt.any(), others=spoilt)


def lost_leads(flat: np.ndarray, beatless: np.ndarray, leads: Leads) -> Checks:
    flat, beatless = flat & leads.sources, beatless & leads.sources
    # A heart whose axis is square to one limb lead leaves next to nothing in it.
    weak = leads.layout.limbs & ((flat | beatless).sum() == 1) & (leads.limb_count > 2)
    yield Check(Notice.FLAT_LIMB_LEAD, flat & weak)
    yield Check(Notice.BEATLESS_LIMB_LEAD, beatless & weak)
    yield Check(Unfit.FLAT, flat & ~weak)
    yield Check(Unfit.BEATLESS, beatless & ~weak)


def _artefacts(m: Measures) -> Checks:
    """Outside the bursts."""
    artefacts, counts = m.strip.artefacts, m.leads.sources & ~m.drowned[:, None]
    if possibly(noisy := artefacts.noisy & counts):
        yield Check(Notice.DROWNED_LEADS, noisy.mean(axis=0) > _NOISY_SHARE)
    ripple = artefacts.ripple
    yield Check(Notice.HUM, m.leads.sources & (ripple > _RIPPLE_MV), {"mv": ripple})
    if possibly(artefacts.jumps) or possibly(artefacts.swings):
        jumps = (artefacts.jumps * counts).max(axis=0)
        yield Check(Notice.BASELINE, jumps > JUMP_MV, {"mv": jumps})
        spikes = (artefacts.spikes(m.leads.measured) * counts).max(axis=0)
        yield Check(Notice.SPIKES, (spikes > 0) & (jumps <= JUMP_MV), {"mv": spikes})


def _holes(m: Measures) -> Checks:
    layout, measured = m.leads.layout, m.leads.measured
    if possibly(m.drowned):
        start, samples = (1 * m.bursts).argmax(), m.bursts.sum()
        when = {"seconds": samples / layout.fs, "start": start / layout.fs}
        yield Check(Notice.BURST, samples > 0, when)
    if not possibly(m.holed):
        return
    if layout.any_leads:
        # Leads whose gaps would cost the others most of their beats.
        shared = (m.in_gap | ~measured[:, None]).all(axis=0)
        possible, costs = (m.calm & ~shared).sum(), (m.in_gap & ~shared).sum(axis=1)
        scarce = m.used.sum() < np.minimum(possible, np.maximum(possible / 2, FEW_BEATS))
        worst = costs == costs.max()
        yield Check(Unfit.HOLED, measured & worst & scarce & (measured & ~worst).any())
    # A trace that only begins or ends a moment early has no gap, unless that costs a beat.
    edge, count = round(_EDGE_SECONDS * layout.fs), (m.calm & ~m.used).sum()
    costly = (m.in_gap & has_room(m.peaks, m.length, layout.fs)).any(axis=1)
    holed = m.leads.sources & (m.strip.missing[:, edge:-edge].any(axis=1) | costly)
    seconds = (m.strip.missing & holed[:, None]).any(axis=0).sum() / layout.fs
    yield Check(Notice.GAPS, holed, {"seconds": seconds, "count": count})


def _count(m: Measures) -> Checks:
    fs = m.leads.layout.fs
    count = np.count_nonzero(m.used & has_room(m.peaks, m.length, fs))
    numbers = {"count": count, "seconds": m.length / fs, "fs": fs, "least": MIN_BEATS}
    yield Check(Refusal.FEW_WHOLE_BEATS, count < MIN_BEATS, numbers)
    yield Check(Notice.FEW_BEATS, count < FEW_BEATS, numbers)
