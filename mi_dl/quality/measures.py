"""One pass over an ordinary recording, whose leads run side by side for several beats."""

from typing import Any

import numpy as np

from mi_dl.dsp.arrays import arange, when
from mi_dl.quality import gaps
from mi_dl.quality.amplitude import measure_clipping, measure_swing
from mi_dl.quality.artefacts import Artefacts
from mi_dl.quality.beat_finding import Beats
from mi_dl.quality.copies import SignalCopies
from mi_dl.quality.layout import Layout, Leads
from mi_dl.quality.likeness import complex_products

# Bursts that leave less than this are not cut out: the whole is judged instead.
_LEAST_CLEAN_SECONDS = 2.5


class Strip:
    """What does not depend on which leads are in use.

    `signal` has the layout's rows, with NaN in its gaps and dropouts, and zeros where not `live`.
    """

    def __init__(self, signal: np.ndarray, live: np.ndarray, layout: Layout) -> None:
        self.signal, self.live, self.layout = signal, live, layout
        self.missing = missing = np.isnan(signal)
        self.absent = when(missing, lambda: missing.mean(axis=1), 0.0 * live)
        self.copies = SignalCopies(when(missing, lambda: gaps.bridge(signal), signal), layout.fs)
        self.artefacts = Artefacts(self.copies, missing, self.absent > 0)


class Measures:
    """Of a strip with some of its leads in use. Bursts of noise are `cut` out, or only if need be.

    Attributes:
        drowned, bursts: the chunks and the samples that are cut out.
        may_cut: whether there are bursts that were left in.
        holed: the leads in use that have gaps.
        signal: with gaps and bursts bridged, and every available lead filled in.
        copies: of what the detector sees of it, which is at most a second of any gap.
        peaks: those of `beats`, in fractional samples of `signal`.
        calm: the peaks that are neither buried in noise nor touch a burst.
        in_gap: (leads, peaks) those of them that touch a gap.
        used: the peaks that remain.
        sound: the measured leads that show them.
    """

    def __init__(self, strip: Strip, leads: Leads, cut: Any) -> None:
        self.strip, self.leads = strip, leads
        layout, measured, artefacts = leads.layout, leads.measured, strip.artefacts
        fs, given, self.length = layout.fs, strip.copies.signal, strip.missing.shape[1]
        self.holed = measured & (strip.absent > 0)
        drowned = artefacts.drowned(measured)
        clean = np.count_nonzero(~drowned) * artefacts.chunk
        can_cut = drowned.any() & (clean >= _LEAST_CLEAN_SECONDS * fs)
        cut = can_cut & (cut | (artefacts.wild & measured).any() | self.holed.any())
        self.drowned, self.may_cut, every = drowned & cut, can_cut & ~cut, arange(self.length)
        self.bursts = when(
            cut, lambda: drowned.take(every // artefacts.chunk, axis=0, mode="clip"), every < 0
        )

        def without_holes() -> tuple[Any, Any, Any]:
            recorded = np.where(self.bursts | strip.missing, np.nan, given)
            # The detector takes its levels from the typical second, which must not be an empty one.
            empty = 2 * (strip.missing & measured[:, None]).sum(axis=0) > measured.sum()
            return recorded, gaps.bridge(recorded), gaps.outside_long_gaps(empty | self.bursts, fs)

        holes = self.holed | cut
        recorded, whole, times = when(holes, without_holes, (given, given, every))
        self.swing = measure_swing(recorded * measured[:, None], fs)
        self.clipped = measure_clipping(recorded)
        self.signal = leads.derive(whole)
        seen = when(holes, lambda: self.signal.take(times, axis=1), self.signal)
        self.copies = strip.copies if seen is given else SignalCopies(seen, fs)
        self.beats = beats = Beats(self.copies, leads)

        def between_holes() -> tuple[Any, Any, Any]:
            samples = beats.peaks.astype(int)
            peaks = times[samples] + (beats.peaks - samples)
            calm = ~beats.buried & ~gaps.touches_gap(peaks, self.bursts, fs)
            return peaks, calm, gaps.touches_gap(peaks, strip.missing, fs) & calm

        unbroken = beats.peaks, ~beats.buried, beats.buried & holes[:, None]
        self.peaks, self.calm, in_gap = when(holes, between_holes, unbroken)
        self.in_gap = in_gap & measured[:, None]
        self.used = self.calm & ~(in_gap & leads.sources[:, None]).any(axis=0)
        self.sound = measured & beats.good & (leads.sources | ~self.holed)
        self.products = complex_products(self.copies, beats.peaks, self.used)
