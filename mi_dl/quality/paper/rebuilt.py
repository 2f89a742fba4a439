"""A record that was made of each lead's own beats, and the rules that still apply to it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mi_dl.dsp.filters import Spectrum
from mi_dl.quality.amplitude import amplitude, clipping, measure_clipping, measure_swing
from mi_dl.quality.checks import Checks, judge
from mi_dl.quality.examination import Examination
from mi_dl.quality.findings import Finding, Rejection
from mi_dl.quality.layout import Leads
from mi_dl.quality.likeness import complex_products, measure_likeness
from mi_dl.quality.limb_law import breaks_in_a_column, einthoven
from mi_dl.quality.measures import Strip
from mi_dl.quality.rules import lost_leads
from mi_dl.records.record import Record


@dataclass(frozen=True, eq=False)
class Rebuilt:
    """Its rhythm is our own making, so what rests on the true one was judged on the way here.

    Attributes:
        record: its leads are simultaneous, and those without a beat are zero.
        peaks: of the beats that stand for the leads' own.
        unfit: the leads that cannot be used, by the reason.
        source: the record that it was made from, with NaN wherever that holds no signal.
        source_peaks: the beats that were taken from `source`.
    """

    record: Record
    peaks: np.ndarray
    unfit: list[Finding]
    source: Record
    source_peaks: np.ndarray
    notices: list[Finding] = field(default_factory=list)
    paper: bool = False

    def reject_unfit(self, sources: Sequence[str]) -> None:
        for fault in self.unfit:
            if leads := tuple(lead for lead in fault.leads if lead in sources):
                raise Rejection(fault._replace(leads=leads))

    def examine(self, strip: Strip, leads: Leads) -> Examination:
        """As `examine_strip`. The size and the clipping are those of the source's own samples."""
        layout, copies = leads.layout, strip.copies
        recorded = layout.arrange(self.source)
        peaks = np.resize(self.peaks, max(len(self.peaks), 2))
        clipped, products = measure_clipping(recorded), complex_products(copies, peaks, peaks > 0)
        unfit = layout.mask([lead for fault in self.unfit for lead in fault.leads])
        sound = leads.measured & ~copies.flat & ~unfit

        def checks() -> Checks:
            yield from amplitude(measure_swing(recorded[leads.measured], layout.fs), leads)
            yield from lost_leads(copies.flat, unfit, leads)
            yield from clipping(clipped, leads)
            # Columns show different beats, so only a break within one of them counts on paper.
            if layout.all_limbs and (not self.paper or breaks_in_a_column(recorded, sound, layout)):
                excused = self.paper | (leads.sources & (clipped > 0)).any()
                contrast = measure_likeness(copies, peaks).contrast
                yield from einthoven(products, contrast, sound, leads, excused, self.paper)

        spectrum = Spectrum(leads.derive(copies.signal), layout.fs)
        return Examination(judge(checks(), layout.rows), spectrum, self.peaks, sound, products)
