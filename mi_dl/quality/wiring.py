"""Faults that leave a clean signal: copied leads, wrong polarity or gain, swapped electrodes."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from mi_dl.dsp.filters import Spectrum
from mi_dl.quality import beat_network as net
from mi_dl.quality.examination import Examination
from mi_dl.quality.findings import Finding, Notice
from mi_dl.quality.layout import Layout, Leads, mixing, providable

# A gain is doubted from this factor on, and only when it is this many standard deviations off.
_LEAST_FACTOR, _LEAST_DEVIATIONS = 2.2, 3.0
_KINDS = {
    net.NEGATED: Notice.POLARITY,
    net.ARMS: Notice.ARMS,
    net.LEFT_ARM_AND_LEG: Notice.LEFT_ARM_AND_LEG,
    net.RIGHT_ARM_AND_LEG: Notice.RIGHT_ARM_AND_LEG,
    net.CHEST_REVERSED: Notice.CHEST_REVERSED,
}
# One limb lead alone is negated by swapping its own two electrodes too.
_ALONE: dict[tuple[str, ...], Notice] = {
    ("I",): Notice.POLARITY_OF_I,
    ("II",): Notice.POLARITY_OF_II,
}


def _identical_leads(
    products: np.ndarray, leads: np.ndarray, rows: Sequence[str]
) -> Iterator[Finding]:
    energy = products.diagonal()
    same = (energy[:, None] + energy - 2 * products <= 1e-9 * energy) & leads & leads[:, None]
    if np.count_nonzero(same) > np.count_nonzero(leads):
        firsts, seconds = (tuple(rows[row] for row in side) for side in np.triu(same, 1).nonzero())
        yield Finding(Notice.IDENTICAL_LEADS, firsts, others=seconds)


def _opinion(
    passed: Examination, layout: Layout, sound: tuple[str, ...], leads: tuple[str, ...]
) -> net.Opinion:
    spectrum = passed.spectrum
    if set(leads).issubset(sound):
        spectrum = spectrum.part([layout.rows.index(lead) for lead in leads])
    else:
        spectrum = Spectrum(mixing(layout, sound, leads) @ spectrum.signal, layout.fs)
    return net.judge_beat(net.typical_beat(spectrum, passed.peaks), leads)


def check_wiring(passed: Examination, in_use: Leads) -> Iterator[Finding]:
    layout = in_use.layout
    yield from _identical_leads(passed.products, passed.sound & in_use.sources, layout.rows)
    sound = layout.names(passed.sound & (~layout.limbs | (in_use.sources & layout.limbs).any()))
    if not (leads := providable(sound, net.LEADS)):
        return
    opinion = _opinion(passed, layout, sound, leads)
    if opinion.wiring == net.NEGATED and leads in _ALONE:
        yield Finding(_ALONE[leads], leads)
    elif opinion.wiring in net.CHEST_PAIRS:
        yield Finding(Notice.CHEST_PAIR, net.CHEST_PAIRS[opinion.wiring])
    elif opinion.wiring != net.RIGHT:
        yield Finding(_KINDS[opinion.wiring])
    least = max(math.log(_LEAST_FACTOR), _LEAST_DEVIATIONS * opinion.spread)
    said = any(finding.kind is Notice.AMPLITUDE for finding in passed.findings)
    if abs(opinion.log_gain) > least and not said:
        kind = Notice.HIGH_GAIN if opinion.log_gain > 0 else Notice.LOW_GAIN
        yield Finding(kind, numbers={"factor": math.exp(abs(opinion.log_gain))})
