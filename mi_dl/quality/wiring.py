"""Faults that leave a clean signal: reversed polarity, swapped electrodes and a wrong gain."""

import math

import numpy as np

from mi_dl.quality import beat_network as net
from mi_dl.records.leads import can_provide, select_leads
from mi_dl.records.record import Record

# A gain is doubted from this factor on, and only when it is this many standard deviations off.
_LEAST_FACTOR, _LEAST_DEVIATIONS = 2.2, 3.0
_AGAIN = "Check them and record again."
_WARNINGS = {
    net.NEGATED: "Reversed polarity: every lead seems to be upside down, which can turn a normal "
    "ECG into an MI. Check the sign of the gain in the export.",
    net.ARMS: f"Arm electrodes may be swapped: lead I is upside down. {_AGAIN}",
    net.LEFT_ARM_AND_LEG: "Left arm and left leg electrodes may be swapped: leads I and II seem "
    f"to have changed places, and III is upside down. {_AGAIN}",
    net.RIGHT_ARM_AND_LEG: "Right arm and left leg electrodes may be swapped: lead II is upside "
    f"down. {_AGAIN}",
    net.CHEST_REVERSED: f"Chest electrodes may be swapped: their order seems reversed. {_AGAIN}",
    **{
        pair: f"Chest electrodes may be swapped: {pair} seem to have changed places. {_AGAIN}"
        for pair in net.CHEST_PAIRS
    },
}
# One limb lead alone is negated by swapping its own two electrodes too.
_ALONE = {"I": "the arm electrodes", "II": "the right arm and left leg electrodes"}


def check_wiring(record: Record, peaks: np.ndarray, doubt_gain: bool) -> list[str]:
    """Judge the leads of `record`, which all show beats at `peaks`."""
    leads = [lead for lead in net.LEADS if can_provide(record.leads, [lead])]
    if not leads:
        return []
    beat = np.zeros((len(net.LEADS), len(net.OFFSETS)), np.float32)
    rows = [net.LEADS.index(lead) for lead in leads]
    beat[rows] = net.typical_beat(select_leads(record, leads).signal, record.fs, peaks)
    opinion = net.judge_beat(beat)

    warnings = []
    if opinion.wiring == net.NEGATED and len(leads) == 1 and leads[0] in _ALONE:
        warnings.append(
            f"Reversed polarity: lead {leads[0]} seems to be upside down. Check whether "
            f"{_ALONE[leads[0]]} are swapped, and the sign of the gain in the export."
        )
    elif opinion.wiring != net.RIGHT:
        warnings.append(_WARNINGS[opinion.wiring])
    least = max(math.log(_LEAST_FACTOR), _LEAST_DEVIATIONS * opinion.spread)
    if doubt_gain and abs(opinion.log_gain) > least:
        warnings.append(
            f"Unusual amplitude: the beats are {math.exp(abs(opinion.log_gain)):.1f} times "
            f"{'larger' if opinion.log_gain > 0 else 'smaller'} than is usual for their shape. "
            "Check the units and the gain."
        )
    return warnings
