"""What the caller says about a file, weighed against what the file says about itself."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from mi_dl.errors import RecordError, did_you_mean
from mi_dl.records import limits
from mi_dl.records.demographics import Person
from mi_dl.records.lead_spelling import canonical_lead, is_other_ecg, nearest_lead
from mi_dl.records.leads import FRANK_LEADS, STANDARD_LEADS
from mi_dl.records.pieces import Cursor
from mi_dl.records.record import Record
from mi_dl.records.units import MILLIVOLTS_IN, canonical_unit, unit_from_amplitude

_SKIP_WORDS = ("skip", "time", "-", "_", "")
SAME_RATE = 0.005
_NO_UNIT = ("", "-", "?", "n/a", "na", "none", "unknown")
# Messages quote a label only if it is built like a channel's: others may be the patient's name.
_CHANNEL_LIKE = (
    r"(?i)(?:(?:ecg|ekg|eeg|lead|ch|chan|channel|col|signal|resp|abp|pleth|spo2|time|mdc|ml|"
    r"av[rlf]|i{1,3}|[vcd]\d{1,2}r?)(?:[ _-]?\d{1,2})?(?![a-z\d])|ml(?=i)|[ _-])+"
)


def lead_names(leads: str | Sequence[str]) -> list[str | None]:
    """Read the value of --leads; None stands for a column to skip."""
    words = leads.split(",") if isinstance(leads, str) else [str(lead) for lead in leads]
    for word in words:
        if not canonical_lead(word) and word.strip().lower() not in _SKIP_WORDS:
            advice = did_you_mean(word.strip(), (*STANDARD_LEADS, *FRANK_LEADS, "skip"))
            raise RecordError(f"--leads has the unknown lead {word.strip()!r}. {advice}")
    return [canonical_lead(word) for word in words]


def _shown(label: str) -> str:
    return " ".join(label.split())[:20]


def _left_out_warning(
    labels: Sequence[str], names: Sequence[str | None], left_out: Sequence[int]
) -> str:
    """`left_out` are the positions of the ECG channels that have no standard name."""
    flag = [name or "skip" for name in names]
    for index in left_out:
        if (nearest := nearest_lead(labels[index])) and nearest not in flag:
            flag[index] = nearest
    shown = {i: _shown(labels[i]) if is_other_ecg(labels[i]) else f"no. {i + 1}" for i in left_out}
    if stand_ins := [f"{shown[i]} as {flag[i]}" for i in left_out if flag[i] != "skip"]:
        advice = f"To use {' and '.join(stand_ins)}, which is only similar, pass"
    else:
        advice = "To use a channel as a standard lead, put that lead in place of its 'skip' in"
    subject = "is no standard lead" if len(left_out) == 1 else "are no standard leads"
    channels = ", ".join(shown.values())
    return f"Channel left out: {channels} {subject}. {advice} --leads {','.join(flag)}."


@dataclass
class ReadOptions:
    """One call of `read_record`. Every format settles rate, leads, window and units here."""

    name: str
    fs: float | None = None
    units: str | None = None
    leads: str | Sequence[str] | None = None
    start: float | None = None
    duration: float | None = None
    warnings: list[str] = field(default_factory=list)
    fs_stated: bool = False
    cursor: Cursor | None = None
    # Guessed once, so that all pieces of a recording have one scale.
    guessed_unit: str | None = None

    def __post_init__(self) -> None:
        numbers = {"--fs": self.fs, "--start": self.start, "--duration": self.duration}
        for flag, value in numbers.items():
            if value is None:
                continue
            if not isinstance(value, Real) or not 0 <= float(value) < 1e12:
                raise RecordError(f"{flag} must be a positive number, not {value!r}.")
        if self.units is not None and not canonical_unit(str(self.units)):
            raise RecordError(f"--units must be mV, uV or V, not {self.units!r}.")

    def as_json(self) -> dict[str, Any]:
        """The arguments that make these options again, in another process."""
        numbers = {"fs": self.fs, "start": self.start, "duration": self.duration}
        given: dict[str, Any] = {k: float(v) for k, v in numbers.items() if v is not None}
        if self.leads is not None:
            given["leads"] = [lead or "skip" for lead in lead_names(self.leads)]
        return given | {"name": self.name, "units": self.units}

    def rate(self, stated: float | None) -> float:
        """Settle the sampling rate."""
        self.fs_stated = stated is not None
        if stated is None:
            if self.fs is None:
                raise RecordError("the file states no sampling rate. Pass it with --fs (Hz).")
            stated = self.fs
        elif self.fs is not None and not math.isclose(stated, self.fs, rel_tol=SAME_RATE):
            raise RecordError(
                f"the file states {stated:g} Hz but --fs says {self.fs:g}. Leave out --fs, or "
                "correct the file."
            )
        limits.check_rate(stated)
        return float(stated)

    def columns(
        self, labels: Sequence[str], units: Sequence[str], all_ecg: bool = False
    ) -> dict[str, int]:
        """Settle which channel holds which lead. Labels and units are '' where none is stated.

        With `all_ecg`, every channel is known to be an ECG, whatever its label.
        """
        names = [canonical_lead(label) for label in labels]
        for index, unit in enumerate(units):
            if not names[index] or canonical_unit(unit) or unit.strip().lower() in _NO_UNIT:
                continue
            # An X in g is an accelerometer, but a V1 in counts is a lead that cannot be scaled.
            if names[index] not in FRANK_LEADS:
                shown = repr(unit) if len(unit) <= 6 else "another unit"
                raise RecordError(
                    f"lead {names[index]} is in {shown}, not in mV, uV or V. Export it as a "
                    "voltage; divide raw ADC counts by the recorder's gain."
                )
            names[index] = None
        if self.leads is not None:
            names = self._named_by_flag(names)
        columns: dict[str, int] = {}
        for index, name in enumerate(names):
            if name and columns.setdefault(name, index) != index:
                raise RecordError(
                    f"two channels are named as lead {name}. Remove or rename one of them."
                )
        if not columns:
            quotable = (
                label
                for label in labels[:20]
                if is_other_ecg(label) or re.fullmatch(_CHANNEL_LIKE, label[:21])
            )
            cause = (
                "no channel is named as an ECG lead" if any(labels) else "the leads have no names"
            )
            if shown := ", ".join(repr(label[:20]) for label in quotable):
                cause = f"no standard lead is among {shown}"
            raise RecordError(
                f"{cause}. Name the {len(labels)} columns in order with --leads, such as "
                "--leads I,II,V1, and write 'skip' for one that is no lead."
            )
        # Whoever has named each channel has chosen what to leave out.
        if self.leads is None or len(lead_names(self.leads)) < len(labels):
            unnamed = (index for index, name in enumerate(names) if not name)
            if left_out := [i for i in unnamed if all_ecg or is_other_ecg(labels[i])]:
                self.warnings.append(_left_out_warning(labels, names, left_out))
        return columns

    def _named_by_flag(self, stated: list[str | None]) -> list[str | None]:
        given = lead_names(() if self.leads is None else self.leads)
        if any(stated) and given == [name for name in stated if name]:
            return stated
        if len(given) == len(stated):
            pairs = zip(stated, given, strict=True)
            if all(old == new for old, new in pairs if old and new):
                return given
        if any(stated):
            raise RecordError(
                f"--leads contradicts the file, whose channels are "
                f"{', '.join(name or 'unnamed' for name in stated)}. Leave out --leads, or "
                "correct the file."
            )
        raise RecordError(
            f"--leads gives {len(given)} names for {len(stated)} columns. Name each column, and "
            "write 'skip' for one that is no lead."
        )

    def compare_length(self, stated: int, held: int, fs: float) -> None:
        """Warn if the whole samples of a lead that a file holds are not as many as it states."""
        if held != stated:
            advice = "If the copy was cut short, copy it again."
            self.warnings.append(
                f"Not the stated length: the file states {stated / fs:.9g} s, but holds "
                f"{held / fs:.9g} s, which are used. "
                + (advice if held < stated else "Check that they are all one recording.")
            )

    def bounds(self, fs: float) -> tuple[int, int | None]:
        """The first sample asked for, and the one after the last if a duration is given."""
        first = round((self.start or 0) * fs)
        return first, None if self.duration is None else first + round(self.duration * fs)

    def window(self, leads: int, length: int, fs: float) -> tuple[int, int]:
        """Settle which of `length` samples to read, within the limits."""
        first, stop = self.bounds(fs)
        if length <= 0:
            raise RecordError("the file holds no samples. Export the recording again.")
        if first >= length:
            raise RecordError(
                f"--start {self.start:g} is past the end of the recording at {length / fs:g} s."
            )
        if stop == first:
            raise RecordError(f"--duration {self.duration:g} selects no sample; it is in seconds.")
        ends_early = stop is not None and stop > length
        stop = length if stop is None else min(stop, length)
        if self.cursor:
            first, stop = self.cursor.narrow(first, stop, leads, fs)
        if ends_early and stop == length:
            self.warnings.append(f"The recording ends at {length / fs:g} s, before --duration.")
        limits.check_size(leads, stop - first, fs)
        return first, stop

    def record(
        self,
        signal: np.ndarray,
        leads: Sequence[str],
        units: Sequence[str],
        fs: float,
        person: Person,
    ) -> Record:
        """Settle the units and scale `signal`, (leads, time) in float32, to mV in place."""
        if not np.isfinite(signal).all():
            signal[np.isinf(signal)] = np.nan
        spelt = {unit: canonical_unit(unit) for unit in set(units)}
        stated = {unit for unit in spelt.values() if unit}
        default = canonical_unit(self.units) if self.units else None
        if default and stated - {default}:
            raise RecordError(
                f"the file states {' and '.join(sorted(stated))} but --units says {default}. "
                "Leave out --units, or correct the file."
            )
        if silent := [row for row, unit in enumerate(units) if not (spelt[unit] or default)]:
            unnamed = signal[silent] if stated else signal
            default = self.guessed_unit = self.guessed_unit or unit_from_amplitude(unnamed, fs)
            which = f" for {', '.join(leads[row] for row in silent)}" if stated else ""
            self.warnings.append(
                f"No units are stated{which}; the amplitude fits {default}. Confirm with --units."
            )
        for row, unit in enumerate(units):
            if (scale := MILLIVOLTS_IN[spelt[unit] or default or "mV"]) != 1:
                signal[row] *= scale
        self.warnings = list(dict.fromkeys(self.warnings))
        return Record(
            signal,
            tuple(leads),
            fs,
            self.name,
            tuple(self.warnings),
            person.age,
            person.sex,
            self.fs_stated,
        )
