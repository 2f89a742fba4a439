"""Binary, multiclass and multilabel: how each is encoded, activated and decided.

A target has a logit for each class, and a probability for each of its *columns*. Those are its
classes, except that a binary target has only the positive one.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

KindName = Literal["binary", "multiclass", "multilabel"]
UNKNOWN = -1
# What a prediction says: whether it is positive, the likeliest class, or the classes found.
Label = bool | str | list[str]


class Answer(NamedTuple):
    """What one record's label says. It may name classes that the target does not have."""

    named: tuple[str, ...]
    unknown: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Labels:
    """A target's labels, with a row for each record.

    Attributes:
        shares: (records, classes), which the loss takes. Probabilities, which are all 0 for an
            unknown label; or for multilabel 1, 0 and UNKNOWN.
        truth: what predictions are scored against. (records,) class indices, UNKNOWN also where
            several classes are named; or for multilabel as `shares`.
        known: (records,) whether there is anything to learn.
    """

    shares: np.ndarray
    truth: np.ndarray
    known: np.ndarray


def _inverse_frequencies(counts: np.ndarray, strength: float) -> np.ndarray:
    """`counts ** -strength` along the first axis, scaled so that the mean sample weighs 1."""
    weights = np.maximum(counts, 1) ** -strength
    total = np.maximum((weights * counts).sum(axis=0), 1e-30)
    return (weights * counts.sum(axis=0) / total).astype(np.float32)


class Kind(ABC):
    """How one kind of label is learned and decided.

    Attributes:
        exclusive: a record has one class, and the loss is the cross-entropy.
        has_thresholds: each column is a yes or no, with a sigmoid and thresholds of its own.
    """

    name: ClassVar[KindName]
    exclusive: ClassVar[bool]
    has_thresholds: ClassVar[bool]

    def columns(self, classes: tuple[str, ...]) -> tuple[str, ...]:
        return classes

    def scores(self, logits: Any) -> Any:
        """(rows, classes) logits, as an array or in a graph -> (rows, columns)."""
        return logits

    def activate(self, scores: np.ndarray) -> np.ndarray:
        return np.exp(-np.logaddexp(0, -scores))

    @property
    def onnx_activation(self) -> str:
        return "Sigmoid" if self.has_thresholds else "Softmax"

    def named(self, values: np.ndarray, classes: tuple[str, ...]) -> float | dict[str, float]:
        """A number for each column, as a prediction holds them."""
        return dict(zip(classes, values.tolist(), strict=True))

    @abstractmethod
    def encode(self, answers: Sequence[Answer | None], classes: tuple[str, ...]) -> Labels: ...

    @abstractmethod
    def class_weights(self, shares: np.ndarray, strength: float) -> np.ndarray:
        """For the loss, from the training samples' `shares`."""

    @abstractmethod
    def decide(self, probabilities: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
        """In the form of `Labels.truth`. Both are (rows, columns)."""

    @abstractmethod
    def marks(self, truth: np.ndarray, classes: tuple[str, ...]) -> np.ndarray:
        """(records, classes) of 1, 0 and UNKNOWN."""

    def column_marks(self, truth: np.ndarray, classes: tuple[str, ...]) -> np.ndarray:
        return self.marks(truth, classes)

    @abstractmethod
    def label(self, decision: Any, classes: tuple[str, ...]) -> Label:
        """Of one row of `decide`."""

    def __reduce__(self) -> str:
        return self.name.upper()  # so that another process has the same three objects


class _Exclusive(Kind):
    exclusive = True

    def encode(self, answers: Sequence[Answer | None], classes: tuple[str, ...]) -> Labels:
        """A record with several classes shares its weight among them, and is not scored."""
        place = {name: index for index, name in enumerate(classes)}
        shares = np.zeros((len(answers), len(classes)), np.float32)
        truth = np.full(len(answers), UNKNOWN)
        for row, answer in enumerate(answers):
            if answer and (own := [place[name] for name in answer.named if name in place]):
                shares[row, own] = 1 / len(own)
                truth[row] = own[0] if len(answer.named) == 1 else UNKNOWN
        return Labels(shares, truth, shares.sum(axis=1) > 0)

    def class_weights(self, shares: np.ndarray, strength: float) -> np.ndarray:
        return _inverse_frequencies(shares.sum(axis=0, dtype=np.float64), strength)

    def marks(self, truth: np.ndarray, classes: tuple[str, ...]) -> np.ndarray:
        return np.where(truth[:, None] == UNKNOWN, UNKNOWN, truth[:, None] == range(len(classes)))


class _Binary(_Exclusive):
    name = "binary"
    has_thresholds = True

    def columns(self, classes: tuple[str, ...]) -> tuple[str, ...]:
        return classes[1:]

    def scores(self, logits: Any) -> Any:
        return logits[:, 1:2] - logits[:, :1]

    def named(self, values: np.ndarray, classes: tuple[str, ...]) -> float:
        return float(values[0])

    def decide(self, probabilities: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
        return (probabilities >= thresholds)[:, 0].astype(int)

    def column_marks(self, truth: np.ndarray, classes: tuple[str, ...]) -> np.ndarray:
        return truth[:, None]

    def label(self, decision: Any, classes: tuple[str, ...]) -> bool:
        return bool(decision)


class _Multiclass(_Exclusive):
    name = "multiclass"
    has_thresholds = False

    def activate(self, scores: np.ndarray) -> np.ndarray:
        raised = np.exp(scores - scores.max(axis=1, keepdims=True))
        return raised / raised.sum(axis=1, keepdims=True)

    def decide(self, probabilities: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
        return probabilities.argmax(axis=1) if probabilities.size else np.empty(0, int)

    def label(self, decision: Any, classes: tuple[str, ...]) -> str:
        return classes[decision]


class _Multilabel(Kind):
    name = "multilabel"
    exclusive = False
    has_thresholds = True

    def encode(self, answers: Sequence[Answer | None], classes: tuple[str, ...]) -> Labels:
        place = {name: index for index, name in enumerate(classes)}
        marks = np.full((len(answers), len(classes)), UNKNOWN, np.int8)
        for row, answer in zip(marks, answers, strict=True):
            if answer is not None:
                row[:] = 0
                row[[place[name] for name in answer.named if name in place]] = 1
                row[[place[name] for name in answer.unknown if name in place]] = UNKNOWN
        return Labels(marks.astype(np.float32), marks, is_scored(marks))

    def class_weights(self, shares: np.ndarray, strength: float) -> np.ndarray:
        """(2, classes): of the samples without each class, and of those with it."""
        counts = ((shares >= 0) * np.stack([1 - shares, shares])).sum(axis=1, dtype=np.float64)
        return _inverse_frequencies(counts, strength)

    def decide(self, probabilities: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
        return (probabilities >= thresholds).astype(int)

    def marks(self, truth: np.ndarray, classes: tuple[str, ...]) -> np.ndarray:
        return truth

    def label(self, decision: Any, classes: tuple[str, ...]) -> list[str]:
        return [name for name, found in zip(classes, decision, strict=True) if found]


BINARY, MULTICLASS, MULTILABEL = _Binary(), _Multiclass(), _Multilabel()
KINDS: dict[str, Kind] = {kind.name: kind for kind in (BINARY, MULTICLASS, MULTILABEL)}


def is_scored(truth: np.ndarray) -> np.ndarray:
    """(records,) whether any kind's `truth` says anything."""
    return truth != UNKNOWN if truth.ndim == 1 else (truth != UNKNOWN).any(axis=1)
