"""Which leads and beats are fit for a verdict: `quality.inspection` for a rhythm strip."""

from dataclasses import dataclass

import numpy as np

from mi_dl.export.record_graph import gaps, limb_law
from mi_dl.export.record_graph.artefacts import find_artefacts
from mi_dl.export.record_graph.beat_finding import find_beats, has_room
from mi_dl.export.record_graph.judgement import Judgement
from mi_dl.export.record_graph.leads import Layout
from mi_dl.export.record_graph.statistics import at_least, blocks, median_among
from mi_dl.graphs.control_flow import choose, repeat
from mi_dl.graphs.values import FLOAT, INT, Value, arange, maximum, minimum
from mi_dl.quality import faults
from mi_dl.quality.amplitude import POSSIBLE_SWING_MV
from mi_dl.quality.heartbeat import FEW_BEATS, MIN_BEATS
from mi_dl.quality.rhythm_strip import LEAST_CLEAN_SECONDS


@dataclass(frozen=True, eq=False)
class Inspection:
    """`signal` has its gaps and bursts bridged, and `leads` marks the rows that were kept."""

    usable: Value
    signal: Value
    leads: Value
    peaks: Value


@dataclass(frozen=True, eq=False)
class _Strip:
    """`signal` and `missing` are as `mend_gaps` gives them, and only the `leads` count."""

    signal: Value
    missing: Value
    leads: Value
    layout: Layout

    @property
    def gaps(self) -> Value:
        return self.missing & self.leads[:, None]


def _impossible_amplitude(signal: Value, leads: Value, fs: float) -> Value:
    swings = (blocks(signal, round(2 * fs)).ptp(2) * leads[:, None]).reshape(-1)
    swing = median_among(swings, swings > 0, upper=True)
    return (swing < POSSIBLE_SWING_MV[0]) | (swing > POSSIBLE_SWING_MV[1])


def _clipped_leads(signal: Value, leads: Value) -> Value:
    rails = signal.max(1), signal.min(1)
    counts = [signal.equals(rail[:, None]).astype(FLOAT).sum(1) for rail in rails]
    most = faults.CLIPPED_SHARE * signal.size()

    def piled_up() -> list[Value]:
        reach = faults.NEAR_RAIL_SHARE * (rails[0] - rails[1])
        clipped = []
        for rail, count in zip(rails, counts, strict=True):
            near = (abs(signal - rail[:, None]) < reach[:, None]).sum(1) - count
            clipped.append(count * ((abs(rail) > faults.LEAST_RAIL_MV) & (count > near)))
        return [leads & (clipped[0] + clipped[1] > most)]

    suspects = leads & (counts[0] + counts[1] > most)
    return choose(suspects.any(), piled_up, [suspects])[0]


def _without_holes(strip: _Strip, bursts: Value) -> list[Value]:
    """The signal with its bursts bridged too, what the detector sees of it, and at which times."""
    fs, time = strip.layout.fs, strip.signal.size()
    whole = gaps.bridge(strip.signal, bursts | strip.gaps)
    seen = gaps.outside_long_gaps(((2 * strip.gaps.sum(0) > strip.leads.sum()) | bursts)[None], fs)
    seen |= seen.sum() < LEAST_CLEAN_SECONDS * fs
    return [whole, whole.compress(seen, axis=1), arange(time).compress(seen)]


def _beats_between_holes(strip: _Strip, bursts: Value, peaks: Value) -> list[Value]:
    """The peaks that touch no hole, and the leads whose gaps would cost most of them."""
    fs, leads = strip.layout.fs, strip.leads
    calm = ~gaps.touches_gap(peaks, bursts[None], fs)[0]
    touched = gaps.touches_gap(peaks, strip.gaps | (bursts & False), fs) & calm
    shared = (touched | ~leads[:, None]).all(0)
    kept, possible = (calm & ~touched.any(0)).sum(), (calm & ~shared).sum()
    costs = (touched & ~shared).sum(1)
    worst = leads & costs.equals(costs.max())
    worst &= (kept < minimum(possible, maximum(possible / 2, FEW_BEATS))) & (leads & ~worst).any()
    lost = (touched & strip.layout.sources(leads)[:, None]).any(0)
    return [peaks.compress(calm & ~lost), worst]


def _examine_beats(strip: _Strip, bursts: Value) -> tuple[Judgement, Value, Value, Value]:
    """The judgement, the signal and its peaks, and whether no noise disturbed them."""
    layout, leads, time = strip.layout, strip.leads, strip.signal.size()
    sources, holed = layout.sources(leads), bursts.any() | strip.gaps.any()
    as_it_is = [strip.signal, strip.signal, arange(time)]
    whole, visible, times = choose(holed, lambda: _without_holes(strip, bursts), as_it_is)
    judgement = Judgement.of(leads).refuse(_impossible_amplitude(visible, leads, layout.fs))
    beats = find_beats(visible, leads, layout)
    judgement = judgement.then(beats.judgement).leave_out(_clipped_leads(whole, sources))

    def between_holes() -> list[Value]:
        found = at_least(beats.peaks, 1, 0.0)
        samples = found.astype(INT)
        return _beats_between_holes(strip, bursts, times.take(samples) + (found - samples))

    peaks, costly = choose(holed, between_holes, [beats.peaks, leads & False])
    if layout.settings.any_leads:
        judgement = judgement.leave_out(costly)
    judgement = judgement.refuse(has_room(peaks.pad(1, 0), time, layout.fs).sum() < MIN_BEATS)
    clean = beats.clean
    if layout.limbs.any():
        sound, measures = beats.sound & (sources | ~strip.gaps.any(1)), beats.measures
        broken, foreign = limb_law.check_einthoven(
            measures.products, measures.contrast, sound, layout
        )
        judgement = judgement.refuse(foreign & (sources & layout.limbs).any())
        clean &= ~broken
    return judgement, whole, peaks, clean


def _examine_strip(strip: _Strip) -> tuple[Judgement, Value, Value]:
    """A burst of noise is cut out, at a second attempt, only if it disturbed the first."""
    layout, leads, signal = strip.layout, strip.leads, strip.signal
    artefacts = find_artefacts(signal, strip.missing, leads, layout.fs)
    drowned = artefacts.drowned
    can_cut = drowned.any() & (
        (~drowned).sum() * artefacts.chunk >= LEAST_CLEAN_SECONDS * layout.fs
    )
    must_cut = can_cut & (artefacts.wild.any() | strip.gaps.any())

    def attempt(cut: Value) -> tuple[Value, Value, list[Value]]:
        (bursts,) = choose(cut, lambda: [artefacts.bursts(signal.size())], [signal[0] < -np.inf])
        judgement, whole, peaks, clean = _examine_beats(strip, bursts)
        again = can_cut & ~cut & ~clean
        return again, again, [cut, judgement.refused, judgement.unfit, whole, peaks]

    cut, refused, unfit, whole, peaks = repeat(2, must_cut, attempt)
    judgement = Judgement.of(leads).refuse(~layout.suffice(leads))
    if layout.settings.any_leads:
        absent = strip.missing.mean(1)
        for faulty in (
            signal.ptp(1) < faults.FLAT_MV,
            absent > (absent + ~leads).min() + 0.5,
            artefacts.wild_rows(cut),
        ):
            judgement = judgement.leave_out(leads & faulty & (leads & ~faulty).any())
    return judgement.then(Judgement(refused, unfit)), whole, peaks


def inspect_signal(signal: Value, layout: Layout) -> Inspection:
    """A model for any leads gets another try without those that are unfit."""
    signal, missing = gaps.mend_gaps(signal, layout.fs)
    measured = signal.ptp(1) > 0
    if layout.limbs.any():
        order = limb_law.column_order(signal, missing, measured, layout)
        signal, missing = signal.take(order), missing.take(order)

    def attempt(leads: Value) -> tuple[Value, Value, list[Value]]:
        judgement, whole, peaks = _examine_strip(_Strip(signal, missing, leads, layout))
        unfit = leads & judgement.unfit
        return unfit.any(), leads & ~unfit, [judgement.passed, whole, leads, peaks]

    return Inspection(
        *repeat(len(layout.rows) if layout.settings.any_leads else 1, measured, attempt)
    )
