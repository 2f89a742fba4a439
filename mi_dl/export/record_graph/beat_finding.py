"""The R peaks and the checks that rest on them: `quality.beat_finding` and what that calls."""

from dataclasses import dataclass, fields
from typing import Any, cast

import numpy as np

from mi_dl.dsp.beats import BEAT_FS, SAMPLES_AFTER, SAMPLES_BEFORE
from mi_dl.export.record_graph.ecg_likeness import Likeness, measure_likeness, slow_copy
from mi_dl.export.record_graph.judgement import Judgement
from mi_dl.export.record_graph.leads import Layout
from mi_dl.export.record_graph.r_peaks import locate_r_peaks
from mi_dl.export.record_graph.statistics import at_least, median_among, quartiles
from mi_dl.graphs.control_flow import repeat
from mi_dl.graphs.values import FLOAT, Value, maximum, where
from mi_dl.quality import faults, heartbeat
from mi_dl.quality.lead_choice import PREFERRED_LIMBS


@dataclass(frozen=True, eq=False)
class Beats:
    """`sound` marks the measured leads that show them; `clean` means that no noise was met."""

    peaks: Value
    sound: Value
    judgement: Judgement
    clean: Value
    measures: Likeness


def has_room(peaks: Value, time: Value, fs: float) -> Value:
    before, after = SAMPLES_BEFORE * fs / BEAT_FS, SAMPLES_AFTER * fs / BEAT_FS
    return (peaks >= before) & (peaks < time - (1 + after))


def _detect(signal: Value, voters: Value, fs: float) -> tuple[Value, Value, Value, Likeness]:
    """The peaks, whether they are enough, the leads that show none, and the measures.

    If any lead shows none, the others are asked again without it.
    """
    slow = slow_copy(signal, fs)

    def ask(asked: Value) -> tuple[Value, Value, list[Value]]:
        found = locate_r_peaks(signal * asked[:, None], fs)
        peaks = at_least(found, heartbeat.MIN_BEATS, 0.0)
        measures = measure_likeness(slow, fs, peaks)
        enough = asked.any() & (found.size() >= heartbeat.MIN_BEATS)
        first = asked.equals(voters).all()
        beatless = where(first, measures.beatless(), ~asked) & voters
        results = [getattr(measures, field.name) for field in fields(measures)]
        return enough & beatless.any(), voters & ~beatless, [peaks, enough, beatless, *results]

    peaks, enough, beatless, *results = repeat(2, voters, ask)
    return peaks, enough, beatless, Likeness(*results)


def _is_restless(measures: Likeness, rows: Value, pitch: Value) -> Value:
    repeating = (measures.rows(faults.repeating_rows) & rows).sum()
    return (2 * repeating >= rows.sum()) & (pitch < heartbeat.NARROW_HZ)


def _shows_heartbeat(measures: Likeness, rows: Value, fs: float) -> Value:
    least = where(rows.sum() > 2, heartbeat.OF_MANY_LEADS, heartbeat.OF_FEW_LEADS)
    together, heights = measures.over(rows, fs), measures.shape.ptp(0)
    fast = _is_restless(measures, rows, together.pitch)
    fast &= measures.norms.size(0) >= heartbeat.LONG_RUN
    return (
        ((median_among(measures.contrast, rows, upper=True) >= least[0]) | fast)
        & (together.overall_likeness >= least[1])
        & (rows & (heights >= faults.FLAT_MV)).any()
        & (rows & (abs(measures.shape[-1]) < heartbeat.RETURN_SHARE * heights)).any()
    )


def _impossible_rhythm(peaks: Value, together: Any, fs: float) -> Value:
    whole = peaks.op("Round")
    short, usual, long = quartiles(whole[1:] - whole[:-1])
    usual = maximum(usual, 1)
    slowest, fastest = (60 * fs / bpm for bpm in heartbeat.POSSIBLE_BPM)
    crackle = heartbeat.is_crackle(together, cast(Any, (long - short) / usual))
    return (usual > slowest) | (usual < fastest) | crackle


def _buried_beats(measures: Likeness, rows: Value, restless: Value) -> Value:
    contrast = median_among(measures.local_contrast, rows, upper=True)
    low = (contrast < heartbeat.BURIED_CONTRAST).pad(1, 1)
    buried = (low[:-2] | low[1:-1] | low[2:]) & (contrast < heartbeat.DOUBTFUL_CONTRAST)
    return buried & (((~buried).sum() >= heartbeat.FEW_BEATS) | ~restless)


def _noisy_leads(
    measures: Likeness, measured: Value, flat: Value, loud: Value, layout: Layout
) -> Judgement:
    """As `lead_choice.refuse_noisy_leads`."""
    there = layout.available(measured)
    beatless, noisy = measures.beatless() & there, measures.rows(faults.noisy_rows) & there
    noisy &= (there & ~(flat | beatless | noisy)).any()
    counts = measured & (loud | ~layout.limbs)
    judgement = Judgement.of(measured).leave_out(beatless & counts).leave_out(noisy & counts)

    spoilt = (flat | ((beatless | noisy) & loud)) & layout.limbs
    liking = [PREFERRED_LIMBS[::-1].index(r) if r in PREFERRED_LIMBS else 0 for r in layout.rows]
    merit = where(flat.take(spoilt.astype(FLOAT).argmax()), np.array(liking), measures.contrast)
    limbs = measured & layout.limbs
    others = limbs & ~where(limbs, merit, -1.0).argmax().equals(np.arange(len(layout.rows)))
    return judgement.leave_out(others & spoilt.any())


def find_beats(signal: Value, measured: Value, layout: Layout) -> Beats:
    """`signal` has no gaps, and lasts two seconds or more."""
    fs, there, sources = layout.fs, layout.available(measured), layout.sources(measured)
    signal = layout.mixing(measured, layout.rows) @ signal
    flat = there & (signal.ptp(1) < faults.FLAT_MV)
    peaks, enough, beatless, measures = _detect(signal, there & ~flat, fs)
    good, together = there & ~flat & ~beatless, measures.over(there, fs)
    judgement = Judgement.of(measured).refuse(
        ~(enough & _shows_heartbeat(measures, good, fs)) | _impossible_rhythm(peaks, together, fs)
    )

    def loud_beside(rows: Value) -> Value:
        complexes = median_among(measures.contrast * measures.background, rows)
        return measures.background > faults.QUIET_SHARE * complexes

    loud = loud_beside(there & ~flat & ~measures.beatless())
    noisy = _noisy_leads(measures, measured, flat, loud, layout)
    if layout.settings.any_leads:
        judgement = judgement.then(noisy)
    lost, many_limbs = sources & (flat | beatless), (measured & layout.limbs).sum() > 2
    lost &= ~(lost.sum().equals(1) & (lost & layout.limbs).any() & many_limbs)
    judgement = judgement.leave_out(lost & flat).leave_out(lost)

    buried = _buried_beats(measures, good, _is_restless(measures, there, together.pitch))
    judged = measured & good & ~(~loud_beside(good) & many_limbs & layout.limbs)
    clean = judgement.passed & noisy.passed & ~(judged & measures.rows(faults.noisy_rows)).any()
    clean &= ~(buried & has_room(peaks, signal.size(), fs)).any()
    return Beats(peaks.compress(~buried), measured & good, judgement, clean, measures)
