"""The warnings about the signals of many records, counted by kind."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TypedDict

_LISTED = 5
# A kind of warning that so many records have is rather a fault of the data set than of a record.
_COMMON_SHARE = 0.25


class WarningCount(TypedDict):
    """`example` is the commonest wording."""

    kind: str
    records: int
    example: str


def count_by_kind(records: Iterable[tuple[Sequence[str], Sequence[str]]]) -> list[WarningCount]:
    """The commonest first, from each record's kinds and the warnings that start with those."""
    by_kind: dict[str, list[str]] = {}
    for kinds, warnings in records:
        for kind, warning in dict(zip(kinds, warnings, strict=False)).items():
            by_kind.setdefault(kind, []).append(warning)
    counts = [
        WarningCount(kind=_words(kind), records=len(own), example=Counter(own).most_common(1)[0][0])
        for kind, own in by_kind.items()
    ]
    return sorted(counts, key=lambda count: -count["records"])


def _words(kind: str) -> str:
    """A reader's warning is its own kind, and a check's is named as in Notice.HIGH_GAIN."""
    if named := re.fullmatch(r"\w+\.([A-Z_]+)", kind):
        return named[1].lower().replace("_", " ")
    return kind.partition(". ")[0].rstrip(".")


def record_count(count: int) -> str:
    return f"{count} record{'s' * (count != 1)}"


def example_lines(counts: Sequence[WarningCount]) -> list[str]:
    return [
        f"{record_count(one['records'])}{', such as' * (one['records'] > 1)}: {one['example']}"
        for one in counts[:_LISTED]
    ]


def counts_in_words(counts: Sequence[WarningCount]) -> str:
    listed = [f"{one['kind']} ({one['records']})" for one in counts[:_LISTED]]
    return ", ".join([*listed, *["..."] * (len(counts) > _LISTED)])


def warning_notes(counts: Sequence[WarningCount], scored: int) -> list[str]:
    """Only a common kind is spelled out with its remedy."""
    common = [one for one in counts if one["records"] >= _COMMON_SHARE * scored]
    notes = [f"Of the {scored} scored, {line}" for line in example_lines(common)]
    if rare := counts[len(notes) :]:
        notes.append(
            f"Some of the {scored} scored records have warnings about the signal, which "
            f"records.csv lists: {counts_in_words(rare)}."
        )
    return notes
