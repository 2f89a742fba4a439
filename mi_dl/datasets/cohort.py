"""A labelled set of recordings, and the account of what was left out."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, Protocol

from mi_dl.errors import DataError, RecordError, with_noun
from mi_dl.records.reader import read_source
from mi_dl.records.record import Record
from mi_dl.records.source import Source
from mi_dl.targets.cells import find_cell
from mi_dl.targets.infarction import Diagnosis

Kind = Literal["ptb", "ptb-xl", "challenge", "manifest", "combined", "arrays"]
_PUBLIC_KINDS = ("ptb", "ptb-xl", "challenge")
NOT_FOUND = "file not found"


class InMemory(Protocol):
    """A recording that has no file."""

    def read(self) -> Record: ...

    def digest(self) -> str: ...


@dataclass(frozen=True)
class Entry:
    """One recording with its labels.

    Attributes:
        name: unique in the cohort, and the same wherever the folder is moved.
        diagnosis: what the built-in targets read; None where the data does not say.
        columns: its row of the data's table, by heading, which any other target reads.
        fold, given_set: its place in a split that the data comes with.
        groups: the subgroups that results are broken down by, such as {"sex": "female"}.
        read_options: keyword arguments of `read_record`, with JSON-compatible values.
        age: in years. Like `sex`, it overrides what the file says, and is no part of the digest.
        origin: among several roots, the data set that it is from. `name` and `patient` start so.
    """

    source: Source | InMemory
    name: str
    patient: str
    diagnosis: Diagnosis | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    fold: int | None = None
    given_set: str | None = None
    groups: Mapping[str, str] = field(default_factory=dict)
    read_options: Mapping[str, Any] = field(default_factory=dict)
    age: float | None = None
    sex: str | None = None
    origin: str = ""

    @property
    def path(self) -> Path:
        assert isinstance(self.source, Source)
        return Path(self.source.path)

    @property
    def has_given_role(self) -> bool:
        return self.fold is not None or self.given_set is not None

    def cell(self, column: str) -> str | None:
        """Of its table, or else one of its `groups`; None if it has no such column."""
        own = find_cell(self.columns, column)
        return self.groups.get(column) if own is None else own

    def read(self) -> Record:
        if isinstance(self.source, Source):
            record = read_source(self.source, **self.read_options)
        else:
            record = self.source.read()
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
    """`left_out` maps the name of each record that is not used to the reason.

    `notes` say where the data could be read in another way than it was.
    """

    kind: Kind
    root: Path | str
    entries: tuple[Entry, ...]
    left_out: Mapping[str, str] = field(default_factory=dict)
    synthetic: bool = False
    notes: tuple[str, ...] = ()

    @property
    def is_public(self) -> bool:
        return self.kind in _PUBLIC_KINDS and not self.synthetic

    def public_patient(self, entry: Entry) -> str | None:
        """A name that means this patient in every cohort, which only the public sets have."""
        if entry.origin in _PUBLIC_KINDS:
            return entry.patient
        return f"{self.kind} {entry.patient}" if self.is_public else None

    def check_columns(self, names: Iterable[str]) -> None:
        for name in names:
            if all(entry.cell(name) is None for entry in self.entries):
                own = {**self.entries[0].columns, **self.entries[0].groups}
                has = (
                    f"It has: {', '.join(own)[:400]}." if own else "List the records in a manifest."
                )
                raise DataError(f"{self.root}: the data has no column {name!r}. {has}")

    def account(self) -> str:
        """What is used, what is left out and why."""
        lines = [
            "Data in arrays"
            if self.kind == "arrays"
            else f"{'Synthetic ' if self.synthetic else ''}{self.kind} data in {self.root}",
            *(_diagnosis_lines(self.entries) or [f"  {_tally(self.entries)}"]),
        ]
        for reason, count in Counter(self.left_out.values()).most_common():
            lines.append(f"  left out: {count} ({reason})")
        return "\n".join(lines)

    @property
    def cautions(self) -> list[str]:
        """The `notes`, and the files that a table lists in vain."""
        missing = [name for name, reason in self.left_out.items() if reason == NOT_FOUND]
        listed = ", ".join(missing[:3]) + ", ..." * (len(missing) > 3)
        said = f"{len(missing)} of the listed files are not found, and are left out: {listed}"
        return [*self.notes, *[said] * bool(missing)]


def _tally(entries: Sequence[Entry]) -> str:
    patients = {entry.patient for entry in entries}
    return f"{with_noun(len(entries), 'record')} of {with_noun(len(patients), 'patient')}"


def _diagnosis_lines(entries: Sequence[Entry]) -> list[str]:
    pairs = [(entry, entry.diagnosis) for entry in entries if entry.diagnosis]
    if not pairs:
        return []
    sites = Counter(own.site or "no single site" for _, own in pairs if own.mi).most_common()
    infarcts, controls = ([e for e, own in pairs if own.mi == mi] for mi in (True, False))
    healthy = sum(own.healthy for _, own in pairs)
    return [
        f"  MI: {_tally(infarcts)} ({', '.join(f'{site} {n}' for site, n in sites)})",
        f"  controls: {_tally(controls)} ({with_noun(healthy, 'record')} healthy)",
    ]


def _age_group(age: float) -> str:
    if age < 50:
        return "under 50"
    return "50-64" if age < 65 else "65-79" if age < 80 else "80 and over"


def person_groups(age: float | None, sex: str | None) -> dict[str, str]:
    groups = {"sex": sex, "age": None if age is None else _age_group(age)}
    return {name: group for name, group in groups.items() if group}
