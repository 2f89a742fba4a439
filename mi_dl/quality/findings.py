"""What the checks can find, and every word that is said of it. Code branches on the kind alone."""

from collections.abc import Mapping
from enum import Enum, unique
from typing import NamedTuple

from mi_dl.records.leads import lead_list

_CHECK_RATE = "Check the sampling rate (--fs)"
_AGAIN = "Check them and record again."
_SIZE = "the median lead swings by {swing:.3g} mV, where an ECG has about 1"
_GAIN = "than is usual for their shape. Check the units and the gain."
_RATE = "{bpm:.0f} a minute at {fs:g} Hz"
_LAW = "Einthoven's law is broken: limb leads {leads} miss sums such as I + III = II by {miss:.0%}."
_NEGATED = "Lead {others[0]} has the wrong polarity: negate it, or leave it out."
_APART = (
    "leads are not simultaneous: the beats of {leads:to} and of {others:to} lie {ms:.0f} ms apart. "
    "If these are columns of digitised paper, put side by side, pass --layout {rows}x{columns}."
)
_LASTS = "the recording lasts {seconds:.2g} s at {fs:g} Hz"
_LONGER = f"{_CHECK_RATE}, or use a longer recording."
_NO_MEDIAN = f"too few beats: {_LASTS}, and is no median beat, as"
_NOISY = "{leads:are} so noisy that the beats differ"
_GAPS = "{leads:are} missing or flat for {seconds:.3g} s"


@unique
class Notice(Enum):
    """A warning that travels with the prediction."""

    SHORT_GAPS = (
        "Short gaps: {leads:are} missing samples, {count} in all and at most {ms:.0f} ms at a "
        "time. They were bridged."
    )
    PAPER = (
        "Paper layout: the leads cover different stretches of time, so each rests on its own "
        "{beats}. The digital recording is better, if there is one."
    )
    MEDIAN_BEAT = (
        "Median beat: the recording lasts {seconds:.2g} s and is taken for one median beat. "
        "If it is a piece of a rhythm strip, use the whole strip instead."
    )
    NOT_SIMULTANEOUS = f"The {_APART}"
    SWAPPED_COLUMNS = (
        "Swapped columns: Einthoven's law holds only with {leads:and} exchanged, so they were. "
        "Check the leads' names and order (--leads)."
    )
    EMPTY_LEADS = "Empty leads: {leads:are} flat or empty, and derived from the others."
    AMPLITUDE = f"Unusual amplitude: {_SIZE}. Check the units and the gain."
    HIGH_GAIN = f"Unusual amplitude: the beats are {{factor:.1f}} times larger {_GAIN}"
    LOW_GAIN = f"Unusual amplitude: the beats are {{factor:.1f}} times smaller {_GAIN}"
    HEART_RATE = f"Unusual heart rate: {_RATE}. {{check_rate}}."
    FAST_AND_NARROW = f"Unusual heart rate: {_RATE}, with very narrow complexes. {{check_rate}}."
    SLOW_AND_WIDE = f"Unusual heart rate: {_RATE}, with very wide complexes. {{check_rate}}."
    FLAT_LIMB_LEAD = "Weak lead: {leads} is flat. Check the limb electrodes."
    BEATLESS_LIMB_LEAD = "Weak lead: {leads} is noise without beats. Check the limb electrodes."
    NOISY_LEADS = f"Noise: {_NOISY}."
    BURIED_BEATS = "Noise: {count} of {total} beats are lost in it and left out."
    DROWNED_LEADS = "Noise: {leads:are} drowned in it for part of the time."
    HUM = (
        "Noise: {leads:are} overlaid with up to {mv:.1f} mV of noise or mains hum. Check the "
        "electrodes and the cables."
    )
    BURST = (
        "Noise: it drowns {seconds:.1f} s of the recording, from second {start:.1f} on. The beats "
        "there are left out."
    )
    BASELINE = (
        "Unsteady baseline: {leads:are} shifted by up to {mv:.1f} mV at once. Check the "
        "electrodes, and that the patient lies still."
    )
    SPIKES = "Spikes: {leads:are} hit by spikes of up to {mv:.1f} mV. Check for a loose electrode."
    IDENTICAL_LEADS = "Identical leads: {pairs}. Check the electrodes and the export."
    CLIPPING = "Clipping: {leads:are} cut off at the recorder's range."
    GAPS = f"Gaps: {_GAPS}, which costs {{count}} of the beats found."
    FEW_BEATS = "Few beats: the prediction rests on {count}. Ten seconds are better."
    LIMB_LAW = f"{_LAW} Check the leads' names, order and gains."
    NEGATED_LEAD = f"{_LAW} {_NEGATED}"
    POLARITY = (
        "Reversed polarity: every lead seems to be upside down, which can turn a normal ECG into "
        "an MI. Check the sign of the gain in the export."
    )
    POLARITY_OF_I = (
        "Reversed polarity: lead I seems to be upside down. Check whether the arm electrodes are "
        "swapped, and the sign of the gain in the export."
    )
    POLARITY_OF_II = (
        "Reversed polarity: lead II seems to be upside down. Check whether the right arm and left "
        "leg electrodes are swapped, and the sign of the gain in the export."
    )
    ARMS = f"Arm electrodes may be swapped: lead I is upside down. {_AGAIN}"
    LEFT_ARM_AND_LEG = (
        "Left arm and left leg electrodes may be swapped: leads I and II seem to have changed "
        f"places, and III is upside down. {_AGAIN}"
    )
    RIGHT_ARM_AND_LEG = (
        f"Right arm and left leg electrodes may be swapped: lead II is upside down. {_AGAIN}"
    )
    CHEST_REVERSED = f"Chest electrodes may be swapped: their order seems reversed. {_AGAIN}"
    CHEST_PAIR = (
        f"Chest electrodes may be swapped: {{leads:and}} seem to have changed places. {_AGAIN}"
    )
    BEATS_CHANGE = (
        "The beats change: about {second:.0f} s into what was read, {change}. A single "
        "prediction can hide that. Get one for every ten seconds with --window 10."
    )


@unique
class Unfit(Enum):
    """A fault of some leads, and its remedy. A model for any leads leaves them out."""

    FLAT = (
        "{leads:are} flat or empty, so an electrode may be detached",
        "Check it and the export, and record again.",
    )
    BEATLESS = (
        "{leads:are} noise without beats, so an electrode may be detached",
        "Check it and record again.",
    )
    CLIPPED = (
        "{leads:are} clipped for {share:.0%} of the time",
        "Record again with a lower gain or a wider range.",
    )
    NO_WHOLE_BEAT = "{leads:are} without a whole beat", "Check the export."
    # Only a model for any leads meets these, so they need no remedy.
    HOLED = "{leads:are} missing or flat for much of the recording", ""
    WILD = "{leads:are} thrown about by many mV, so an electrode may be loose", ""
    NOISY = _NOISY, ""
    SPOILT = "{leads:are} spoilt by the electrode that spoils {others[0]}", ""


@unique
class Refusal(Enum):
    """A fault that leaves no prediction."""

    TOO_SMALL = (
        f"the amplitude is too small: {_SIZE}. The leads are flat or the units are wrong: check "
        "the electrodes, and --units or the file's units and gain."
    )
    TOO_LARGE = (
        f"the amplitude is too large: {_SIZE}. The values may be microvolts or raw ADC counts: "
        "check --units, or the file's units and gain."
    )
    NO_HEARTBEAT = (
        "no heartbeats in any lead: the signal is noise, hum or a test wave, or it is read at the "
        f"wrong speed. {_CHECK_RATE} and the electrodes."
    )
    IMPOSSIBLE_RATE = f"the heart rate would be {_RATE}. {{check_rate}}."
    TOO_SHORT = f"too few beats: {_LASTS}; {{least}} are needed. {_LONGER}"
    FEW_PEAKS = (
        f"too few beats: {{count}} in {{seconds:.3g}} s at {{fs:g}} Hz; {{least}} are needed. "
        f"{_LONGER}"
    )
    FEW_WHOLE_BEATS = (
        "too few beats: {count} whole in {seconds:.3g} s at {fs:g} Hz{losses}; {least} are "
        f"needed. {_LONGER}"
    )
    FLAT_SCRAP = f"{_NO_MEDIAN} it is flat or its amplitude is too small for the units. {_LONGER}"
    NO_CENTRAL_QRS = f"{_NO_MEDIAN} no QRS complex lies near its middle. {_LONGER}"
    NO_CLEAR_QRS = f"{_NO_MEDIAN} no QRS complex stands out from the noise. {_LONGER}"
    MEDIAN_BEAT = (
        f"{_LASTS} and looks like one median beat, but this model scores the single beats of a "
        "rhythm strip. Use a pretrained model, or one trained with --preprocess.beats median. If "
        f"it should be longer: {_CHECK_RATE.lower()}."
    )
    NOT_SIMULTANEOUS = f"the {_APART}"
    LIMB_LAW = f"{_LAW} Check the leads' names and order (--leads)."
    NEGATED_LEAD = f"{_LAW} {_NEGATED}"
    NO_LEAD = "no lead is usable: {faults}. Check the electrodes and the export."


Kind = Notice | Unfit | Refusal
_LOSSES: dict[Kind, str] = {Notice.BURST: "noise drowns {seconds:.2g} s", Notice.GAPS: _GAPS}


class _Names(tuple[str, ...]):
    def __format__(self, style: str) -> str:
        if style == "are":
            return lead_list(self)
        return f"{self[0]} {style} {self[-1]}" if style else ", ".join(self)


class Finding(NamedTuple):
    """`others` are leads that it names but is not about, and `causes` what was found before it."""

    kind: Kind
    leads: tuple[str, ...] = ()
    numbers: Mapping[str, float] = {}
    others: tuple[str, ...] = ()
    causes: tuple["Finding", ...] = ()

    def _fill(self, template: str) -> str:
        numbers, causes = self.numbers, self.causes
        counts = sorted({numbers.get("fewest", 0), numbers.get("most", 0)})
        losses = [cause._fill(_LOSSES[cause.kind]) for cause in causes if cause.kind in _LOSSES]
        faults = [cause for cause in causes if isinstance(cause.kind, Unfit)]
        shift, stated = numbers.get("st_shift"), numbers.get("stated")
        return template.format(
            **numbers,
            leads=_Names(self.leads),
            others=_Names(self.others),
            pairs=", ".join(map(" and ".join, zip(self.leads[:3], self.others, strict=False))),
            beats=f"{' to '.join(map(str, counts))} beat{'s' * (counts[-1] > 1)}",
            check_rate="Check the sampling rate that the file states" if stated else _CHECK_RATE,
            change=f"the ST level shifts by {shift:.2f} mV" if shift else "they have another shape",
            losses=f", as {' and '.join(losses)}" if losses else "",
            faults="; ".join(fault._fill(fault.kind.value[0]) for fault in faults),
        )

    def as_warning(self) -> str:
        kind = self.kind
        return self._fill(f"Left out: {kind.value[0]}." if isinstance(kind, Unfit) else kind.value)

    def as_refusal(self) -> str:
        kind = self.kind
        return self._fill(". ".join(kind.value).strip() if isinstance(kind, Unfit) else kind.value)


class Rejection(Exception):
    """Ends the checks of some leads or of all. It never leaves this package."""

    def __init__(self, finding: Finding) -> None:
        self.finding = finding
