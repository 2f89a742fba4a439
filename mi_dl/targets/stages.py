"""A stage is one network or classifier. This is the one place that knows what its logits are."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from mi_dl.errors import UsageError
from mi_dl.targets.infarction import FINDINGS, MI, SITE, cascade_target, site_target
from mi_dl.targets.kinds import MULTILABEL
from mi_dl.targets.target import Target

JOINT = "joint"
# The built-in targets' stages have names of their own, as folders and in results.
STAGE_NAMES = {MI.name: "detection", SITE: "localization"}
# A logit, by its head and its class.
LogitName = tuple[str, str]


def stage_name(target: str) -> str:
    return STAGE_NAMES.get(target, target)


class Heads:
    """Auxiliary targets, whose logits lie side by side in a network's `side_head`.

    It is no dataclass, because Lightning would take one apart in every batch.
    """

    def __init__(self, targets: Iterable[Target] = ()) -> None:
        self._targets = tuple(target for target in targets if target.classes)
        self.logit_names = [(one.name, name) for one in self._targets for name in one.classes]

    def __iter__(self) -> Iterator[Target]:
        return iter(self._targets)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Heads) and self._targets == other._targets

    def __hash__(self) -> int:
        return hash(self._targets)

    @property
    def width(self) -> int:
        return len(self.logit_names)

    def places(self, first: int = 0) -> Iterator[tuple[Target, slice]]:
        for target in self:
            yield target, slice(first, first + len(target.classes))
            first += len(target.classes)

    def rows_of(self, names: Iterable[LogitName]) -> list[int]:
        return [self.logit_names.index(name) for name in names]


def _log_sum_exp(logits: np.ndarray) -> np.ndarray:
    return np.logaddexp.reduce(logits, axis=1, keepdims=True)


@dataclass(frozen=True)
class Stage:
    """Its logits are those of `target`'s classes, and once exported then those of `heads`."""

    target: Target
    heads: Heads = field(default_factory=Heads)

    @property
    def name(self) -> str:
        return stage_name(self.target.name)

    @property
    def conditional(self) -> bool:
        """Whether the settings named localization_* are its own."""
        return self.target.given is not None

    @property
    def detects(self) -> bool:
        """Whether it takes the features and the settings named detection_*."""
        return not self.conditional

    @property
    def width(self) -> int:
        return len(self.target.classes) + self.heads.width

    @property
    def targets(self) -> tuple[Target, ...]:
        """Those that its classes stand for."""
        return (self.target,)

    @property
    def outputs(self) -> tuple[Target, ...]:
        return *self.targets, *self.heads

    def as_exported(self) -> Self:
        """A model keeps one auxiliary head: the detector's findings."""
        kept = (head for head in self.heads if head.name == FINDINGS and not self.conditional)
        return self.with_heads(kept)

    def with_heads(self, heads: Iterable[Target]) -> Self:
        return replace(self, heads=Heads(heads))

    def _own_scores(self, logits: Any, log_sum_exp: Callable[[Any], Any]) -> dict[str, Any]:
        return {self.target.name: self.target.kind.scores(logits)}

    def scores(
        self, logits: Any, log_sum_exp: Callable[[Any], Any] = _log_sum_exp
    ) -> dict[str, Any]:
        """(rows, columns) uncalibrated scores of each output, from an array or in a graph."""
        classes = len(self.target.classes)
        own = self._own_scores(logits[:, :classes] if self.heads.width else logits, log_sum_exp)
        side = {one.name: one.kind.scores(logits[:, at]) for one, at in self.heads.places(classes)}
        return own | side


class JointStage(Stage):
    """One network for MI and its site, with the controls as the first class."""

    @property
    def name(self) -> str:
        return JOINT

    @property
    def detects(self) -> bool:
        return False

    @property
    def targets(self) -> tuple[Target, ...]:
        return MI, site_target(self.target.classes[1:])

    def _own_scores(self, logits: Any, log_sum_exp: Callable[[Any], Any]) -> dict[str, Any]:
        return {MI.name: log_sum_exp(logits[:, 1:]) - logits[:, :1], SITE: logits[:, 1:]}


# That of recordings without labels, for a user's own pretraining.
UNLABELLED = Stage(Target("unlabelled", MULTILABEL, ()))


def stages_of(targets: Sequence[Target], joint: bool = False) -> tuple[Stage, ...]:
    """A stage for each target that is not auxiliary, without heads."""
    if joint:
        sites = next(target.classes for target in targets if target.name == SITE)
        return (JointStage(cascade_target(sites)),)
    return tuple(Stage(target) for target in targets if target.auxiliary is None)


def chosen_stage(name: str | None, names: Sequence[str], origin: object) -> str:
    """Of a target's name or a stage's; None takes MI's detector, or else the first."""
    detector = stage_name(MI.name)
    chosen = stage_name(name) if name else detector if detector in names else names[0]
    if chosen not in names:
        raise UsageError(f"{origin}: has no stage {name!r}. Choose from: {', '.join(names)}.")
    return chosen
