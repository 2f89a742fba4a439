"""Faults that leave a clean signal: copied leads, wrong polarity or gain, swapped electrodes."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from mi_dl.quality import beat_network as net
from mi_dl.quality.examination import Examination
from mi_dl.quality.findings import Finding, Notice
from mi_dl.quality.layout import Leads, mixing
from mi_dl.records.leads import providable

# A gain is doubted from this factor on, and only when it is this many standard deviations off.
_LEAST_FACTOR, _LEAST_DEVIATIONS = 2.2, 3.0
# One limb lead alone is negated by swapping its own two electrodes too.
_ALONE = {"I": Notice.POLARITY_OF_I, "II": Notice.POLARITY_OF_II}


def _identical(products: np.ndarray, leads: np.ndarray, rows: Sequence[str]) -> Iterator[Finding]:
    energy = products.diagonal()
    same = (energy[:, None] + energy - 2 * products <= 1e-9 * energy) & leads & leads[:, None]
    if np.count_nonzero(same) > np.count_nonzero(leads):
        firsts, seconds = (tuple(rows[row] for row in side) for side in np.triu(same, 1).nonzero())
        yield Finding(Notice.IDENTICAL_LEADS, firsts, others=seconds)


def check_wiring(passed: Examination, in_use: Leads) -> Iterator[Finding]:
    layout, weights = in_use.layout, net.stored_weights()
    yield from _identical(passed.products, passed.sound & in_use.sources, layout.rows)
    sound = layout.names(passed.sound & (~layout.limbs | (in_use.sources & layout.limbs).any()))
    if not (leads := providable(sound, net.LEADS)):
        return
    beat = net.typical_beat(passed.spectrum, passed.peaks, mixing(layout, sound, net.LEADS))
    (shape,), (size,) = net.shapes_and_sizes(beat[None])
    outputs = net.run_network(weights, shape)

    odds = np.where(net.possible_wirings(leads), outputs[:-2] - outputs[0], -np.inf)
    best = odds.argmax()
    if (wiring := net.WIRINGS[best]) and odds[best] > weights["thresholds"][best]:
        if isinstance(wiring, tuple):
            yield Finding(Notice.CHEST_PAIR, wiring)
        elif len(leads) == 1 and leads[0] in _ALONE:
            yield Finding(_ALONE[leads[0]], leads)
        else:
            yield Finding(wiring)
    log_gain, spread = size - outputs[-2], math.exp(outputs[-1])
    said = any(finding.kind is Notice.AMPLITUDE for finding in passed.findings)
    if abs(log_gain) > max(math.log(_LEAST_FACTOR), _LEAST_DEVIATIONS * spread) and not said:
        kind = Notice.HIGH_GAIN if log_gain > 0 else Notice.LOW_GAIN
        yield Finding(kind, numbers={"factor": math.exp(abs(log_gain))})
