"""A labelled set of recordings, and the account of what was left out."""

import hashlib
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, Protocol

from mi_dl.errors import RecordError
from mi_dl.records.reader import read_source
from mi_dl.records.record import Record
from mi_dl.records.source import Source

SIX_SITES = ("AMI", "ALMI", "ASMI", "IMI", "ILMI", "IPLMI")
TEN_SITES = (*SIX_SITES, "IPMI", "LMI", "PMI", "PLMI")

Kind = Literal["ptb", "ptb-xl", "challenge", "manifest", "combined", "arrays"]
_PUBLIC_KINDS = ("ptb", "ptb-xl", "challenge")


class InMemory(Protocol):
    """A recording that has no file."""

    def read(self) -> Record: ...

    def digest(self) -> str: ...


@dataclass(frozen=True)
class Entry:
    """One labelled recording.

    Attributes:
        name: unique in the cohort, and the same wherever the folder is moved.
        site: the infarct's site if it has exactly one. Only such records score localization.
        sites: every site named, which training can use also when there are several.
        healthy: a control with a normal ECG, as opposed to one with another disease.
        likelihood: how sure the reader was of the MI, from 0 to 1.
        statements: whatever else is said of the record. The side task learns to predict them.
        groups: the subgroups that results are broken down by, such as {"sex": "female"}.
        read_options: keyword arguments of `read_record`, with JSON-compatible values.
        age: in years. Like `sex`, it overrides what the file says, and is no part of the digest.
        origin: among several roots, the data set that it is from. `name` and `patient` start so.
    """

    source: Source | InMemory
    name: str
    patient: str
    mi: bool
    site: str | None = None
    sites: tuple[str, ...] = ()
    healthy: bool = False
    fold: int | None = None
    likelihood: float = 1.0
    statements: tuple[str, ...] = ()
    groups: Mapping[str, str] = field(default_factory=dict)
    read_options: Mapping[str, Any] = field(default_factory=dict)
    age: float | None = None
    sex: str | None = None
    origin: str = ""

    @property
    def path(self) -> Path:
        assert isinstance(self.source, Source)
        return Path(self.source.path)

    def read(self) -> Record:
        if not isinstance(self.source, Source):
            return self.source.read()
        record = read_source(self.source, **self.read_options)
        return replace(record, age=self.age or record.age, sex=self.sex or record.sex)

    def digest(self) -> str:
        """A hash of the recording's bytes and of how they are read, not of its labels."""
        if not isinstance(self.source, Source):
            return self.source.digest()
        digest = hashlib.sha256(repr(sorted(self.read_options.items())).encode())
        try:
            files = self.source.files()
            if files and self.source.part is not None:
                # One ECG of a stack stands for itself, so that the stack is not hashed each time.
                record = read_source(self.source, **self.read_options)
                digest.update(repr((record.leads, record.fs, record.age, record.sex)).encode())
                digest.update(record.signal.tobytes())
                return digest.hexdigest()
            for path in files:
                with path.open("rb") as stream:
                    while chunk := stream.read(1 << 20):
                        digest.update(chunk)
                    digest.update(str(stream.tell()).encode())
        except (OSError, RecordError):
            # Preparation skips such a record and lists the cause.
            digest.update(f"unreadable {self.name}".encode())
        return digest.hexdigest()


@dataclass(frozen=True)
class Cohort:
    """`left_out` maps the name of each record that is not used to the reason."""

    kind: Kind
    root: Path | str
    entries: tuple[Entry, ...]
    left_out: Mapping[str, str] = field(default_factory=dict)
    synthetic: bool = False

    @property
    def is_public(self) -> bool:
        return self.kind in _PUBLIC_KINDS and not self.synthetic

    def public_patient(self, entry: Entry) -> str | None:
        """A name that means this patient in every cohort, which only the public sets have."""
        if entry.origin in _PUBLIC_KINDS:
            return entry.patient
        return f"{self.kind} {entry.patient}" if self.is_public else None

    def account(self) -> str:
        """What is used, what is left out and why."""
        infarcts = [entry for entry in self.entries if entry.mi]
        controls = [entry for entry in self.entries if not entry.mi]
        sites = Counter(entry.site or "no single site" for entry in infarcts)
        lines = [
            "Data in arrays"
            if self.kind == "arrays"
            else f"{'Synthetic ' if self.synthetic else ''}{self.kind} data in {self.root}",
            f"  MI: {_tally(infarcts)} ({', '.join(f'{s} {n}' for s, n in sites.most_common())})",
            f"  controls: {_tally(controls)} ({sum(e.healthy for e in controls)} records healthy)",
        ]
        for reason, count in Counter(self.left_out.values()).most_common():
            lines.append(f"  left out: {count} ({reason})")
        return "\n".join(lines)


def _tally(entries: list[Entry]) -> str:
    return f"{len(entries)} records of {len({entry.patient for entry in entries})} patients"


def age_group(age: float) -> str:
    if age < 50:
        return "under 50"
    return "50-64" if age < 65 else "65-79" if age < 80 else "80 and over"
