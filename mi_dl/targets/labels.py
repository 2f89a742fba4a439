"""From records to the labels of any target."""

from collections.abc import Sequence
from functools import cache
from typing import Protocol

from mi_dl.errors import DataError
from mi_dl.targets.cells import NO_CLASS, TRUTH_OF, class_key, is_blank, parts_of
from mi_dl.targets.infarction import ANSWERS, Diagnosis
from mi_dl.targets.kinds import BINARY, MULTILABEL, Answer, Labels
from mi_dl.targets.target import Target


class Labelled(Protocol):
    """A record, as far as its labels go."""

    @property
    def name(self) -> str: ...

    @property
    def diagnosis(self) -> Diagnosis | None: ...

    def cell(self, column: str) -> str | None: ...


def _spellings(target: Target) -> dict[str, str]:
    """Each class by its key. Any two words for no and yes stand for any other two."""
    known = {class_key(name): name for name in target.classes}
    if target.kind is BINARY and known.keys() <= TRUTH_OF.keys():
        by_truth = {TRUTH_OF[key]: name for key, name in known.items()}
        return {word: by_truth[truth] for word, truth in TRUTH_OF.items() if truth in by_truth}
    return known


def _from_one_column(target: Target, records: Sequence[Labelled]) -> list[Answer | None]:
    known = _spellings(target)

    @cache
    def read(cell: str) -> Answer | None:
        if whole := known.get(class_key(cell)):
            return Answer((whole,))
        if is_blank(cell):
            return None
        if target.kind is MULTILABEL and class_key(cell) == NO_CLASS:
            return Answer(())
        named = (known.get(class_key(part), part) for part in parts_of(cell))
        return Answer(tuple(dict.fromkeys(named)))

    cells = [record.cell(str(target.column)) or "" for record in records]
    if target.kind is BINARY:
        for record, cell in zip(records, cells, strict=True):
            if not (is_blank(cell) or class_key(cell) in known):
                raise DataError(
                    f"{record.name}: its {target.column} is {cell!r}, but the target "
                    f"{target.name} has the classes {' and '.join(target.classes)}. Correct the "
                    "cell, or leave it empty for an unknown label."
                )
    return list(map(read, cells))


def _from_several_columns(target: Target, record: Labelled) -> Answer:
    named, unknown = [], []
    for name, column in zip(target.classes, target.table_columns, strict=True):
        cell = record.cell(column) or ""
        if is_blank(cell):
            unknown.append(name)
        elif (truth := TRUTH_OF.get(class_key(cell))) is None:
            raise DataError(
                f"{record.name}: its {column} is {cell!r}, but each column of the target "
                f"{target.name} must hold 0 or 1. Correct the cell, or leave it empty for an "
                "unknown label."
            )
        elif truth:
            named.append(name)
    return Answer(tuple(named), tuple(unknown))


def where_given(given: Target | None, records: Sequence[Labelled]) -> list[int]:
    """The places of the records that a target with this `given` is about."""
    if given is None:
        return list(range(len(records)))
    return (labels_of(given, records).truth == 1).nonzero()[0].tolist()


def answers_of(target: Target, records: Sequence[Labelled]) -> list[Answer | None]:
    """None for an unknown label."""
    places = where_given(target.given, records)
    own = [records[place] for place in places]
    found: Sequence[Answer | None]
    if target.is_built_in:
        found = [one.diagnosis and ANSWERS[target.name](one.diagnosis) for one in own]
    elif isinstance(target.column, str):
        found = _from_one_column(target, own)
    else:
        found = [_from_several_columns(target, one) for one in own]
    by_place = dict(zip(places, found, strict=True))
    return [by_place.get(place) for place in range(len(records))]


def labels_of(target: Target, records: Sequence[Labelled]) -> Labels:
    return target.kind.encode(answers_of(target, records), target.classes)
