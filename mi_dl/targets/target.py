"""A label to learn, once the data has settled its kind and its classes."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from mi_dl.targets.kinds import BINARY, KINDS, Kind

# It names a folder, a column and an output of the graphs.
NAME_PATTERN = r"[A-Za-z][A-Za-z0-9_]{0,63}"


class Target(NamedTuple):
    """A label with a name, a kind and classes.

    Attributes:
        classes: for a binary one, the negative and then the positive class.
        column: of the data's table; several 0/1 columns; or None for a built-in target.
        given: the binary target that must be positive for this one to be learned and scored.
        auxiliary: the weight of its loss, if it is a head on another target's network.
    """

    name: str
    kind: Kind
    classes: tuple[str, ...]
    column: str | tuple[str, ...] | None = None
    given: "Target | None" = None
    auxiliary: float | None = None

    @property
    def is_built_in(self) -> bool:
        return self.column is None

    @property
    def columns(self) -> tuple[str, ...]:
        """The classes that have a probability."""
        return self.kind.columns(self.classes)

    @property
    def table_columns(self) -> tuple[str, ...]:
        return (self.column,) if isinstance(self.column, str) else self.column or ()

    @property
    def has_thresholds(self) -> bool:
        return self.kind.has_thresholds and self.auxiliary is None

    @property
    def output_name(self) -> str:
        """In an ONNX graph."""
        return f"{self.name}_probability" if self.kind is BINARY else f"{self.name}_probabilities"

    @property
    def output_shape(self) -> list[int]:
        """Of that output, for one row."""
        return [] if self.kind is BINARY else [len(self.classes)]

    def headings(self, quantity: str) -> list[str]:
        """Of a table that has this quantity for each of its columns."""
        if self.kind is BINARY:
            return [f"{self.name}_{quantity}"]
        return [f"{self.name}_{quantity}_{name}" for name in self.classes]

    def words_for(self, index: int) -> str:
        """A class as a message names it: a 1 alone would say nothing."""
        return self.classes[index] if self.is_built_in else f"{self.name} = {self.classes[index]}"


def to_definitions(targets: Iterable[Target]) -> dict[str, Any]:
    """Plain data, in the words of the setting `targets`."""
    return {
        target.name: {
            "kind": target.kind.name,
            "classes": list(target.classes),
            "column": list(target.column) if isinstance(target.column, tuple) else target.column,
            "given": target.given.name if target.given else None,
            "auxiliary": target.auxiliary,
        }
        for target in targets
    }


def from_definitions(definitions: Mapping[str, Any]) -> tuple[Target, ...]:
    """Raises KeyError, TypeError or ValueError for anything but what `to_definitions` gave."""
    targets: dict[str, Target] = {}
    for name in sorted(definitions, key=lambda name: definitions[name]["given"] is not None):
        own, column = definitions[name], definitions[name]["column"]
        kind, classes = KINDS[own["kind"]], tuple(map(str, own["classes"]))
        if not re.fullmatch(NAME_PATTERN, name) or (kind is BINARY and len(classes) != 2):
            raise ValueError(f"{name!r} is no target")
        targets[name] = Target(
            name,
            kind,
            classes,
            tuple(column) if isinstance(column, list) else column,
            own["given"] and targets[own["given"]],
            own["auxiliary"],
        )
    return tuple(targets[name] for name in definitions)


def reported(targets: Iterable[Target]) -> list[Target]:
    """Those that get a prediction and metrics, in the order of every output: built-in first."""
    main = (target for target in targets if target.auxiliary is None)
    return sorted(main, key=lambda target: not target.is_built_in)
