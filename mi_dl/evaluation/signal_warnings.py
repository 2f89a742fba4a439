"""The warnings about the signals of many records, counted by kind."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TypedDict

from mi_dl.errors import with_noun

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
        # Several of the checks' kinds share a title, and a reader's warning has none.
        pairs = zip(kinds, warnings, strict=False)
        own_kinds = {_title(text) if ": " in text else kind: text for kind, text in pairs}
        for kind, warning in own_kinds.items():
            by_kind.setdefault(kind, []).append(warning)
    counts = []
    for own in sorted(by_kind.values(), key=len, reverse=True):
        ((example, _),) = Counter(own).most_common(1)
        counts.append(WarningCount(kind=_title(example), records=len(own), example=example))
    return counts


def _title(warning: str) -> str:
    """Most warnings start with one, such as "Unusual amplitude:"."""
    return re.split(r"[:.,] ", warning, maxsplit=1)[0].rstrip(".")


def example_lines(counts: Sequence[WarningCount]) -> list[str]:
    lines = []
    for one in counts[:_LISTED]:
        such_as = ", such as" if one["records"] > 1 else ""
        lines.append(f"{with_noun(one['records'], 'record')}{such_as}: {one['example']}")
    return lines


def counts_in_words(counts: Sequence[WarningCount]) -> str:
    listed = [f"{one['kind']} ({one['records']})" for one in counts[:_LISTED]]
    return "; ".join([*listed, *["and others"] * (len(counts) > _LISTED)])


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
