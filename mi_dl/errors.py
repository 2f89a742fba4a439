"""Errors a user can mend. Each message names the file, the cause and the remedy."""

import re
from collections.abc import Hashable, Iterable
from typing import Self

_CAUSES_SHOWN = 5


class MiDlError(Exception):
    """The base class of every error that mi_dl raises about your files, data or arguments.

    The message gives the cause and, where there is one, the remedy. The command line prints it
    without a traceback. An error about a wrong argument or setting is also a `ValueError`.

    Examples:
        >>> import mi_dl
        >>> try:
        ...     mi_dl.Predictor.load(operating_point="high-sensitivty")
        ... except mi_dl.MiDlError as error:
        ...     print(error)
        Unknown operating point 'high-sensitivty'. Did you mean 'high-sensitivity'?
    """


class UsageError(MiDlError, ValueError):
    """A wrong argument or setting."""


class RecordError(MiDlError):
    """A recording cannot be read without guessing, or is not fit for a prediction.

    `read_record` and `Predictor.predict` raise this error. `Predictor.predict_many` returns it in
    place of a `Prediction`, so that one bad recording does not stop the others.

    Attributes:
        record: The name of the recording. It is set only on errors that `predict_many` returns.
        start: The start of the refused window, in seconds from the recording's first sample. It
            is None if the error is not about one window.

    Examples:
        >>> import mi_dl
        >>> try:
        ...     mi_dl.read_record("no-such-file.hea")
        ... except mi_dl.RecordError as error:
        ...     print(error)
        no-such-file.hea: ...
    """

    record: str | None = None
    start: float | None = None
    # Of a Record that was refused: what to group by, and the message without the record's name.
    kind: Hashable = None
    reason: str | None = None

    @classmethod
    def about(cls, name: str, kind: Hashable, reason: str) -> Self:
        error = cls(f"{name}: {reason}")
        error.kind, error.reason = kind, reason
        return error

    @property
    def cause(self) -> str:
        """The same for records that fail alike: the kind, or the words without name and numbers."""
        return str(self.kind or re.sub(r"\S*[\d/\\]\S*", "", str(self).partition(": ")[2]))


class SignalQualityError(RecordError):
    """A recording that was read but is unfit for a prediction."""


class DataError(MiDlError):
    """A cohort, manifest or download that cannot be used."""


class StorageError(MiDlError):
    """A run, cache, checkpoint or model that cannot be read or written."""


class ProcessLostError(MiDlError):
    """One of the processes of a job has ended before its time."""


def is_out_of_memory(error: BaseException) -> bool:
    """Only CUDA has an error of its own for it, which goes by name here to do without torch."""
    said = isinstance(error, RuntimeError) and re.search(
        "allocate memory|out of memory|not enough memory", str(error)
    )
    return bool(said) or isinstance(error, MemoryError) or "OutOfMemory" in type(error).__name__


def with_noun(count: int, noun: str) -> str:
    """Such as "1 patient" or "2 patients"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def first_line(error: BaseException) -> str:
    """Of the deepest cause, since converters wrap that in a page of advice."""
    while error.__cause__:
        error = error.__cause__
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:300]}"


def counted_causes(refusals: Iterable[tuple[str, str]]) -> str:
    """A line for each of the commonest causes, from each record's `cause` and message."""
    by_cause: dict[str, list[str]] = {}
    for cause, message in refusals:
        by_cause.setdefault(cause, []).append(message)
    groups = sorted(by_cause.values(), key=len, reverse=True)
    lines = [f"{len(own)} such as {own[0]}" if own[1:] else f"1 is {own[0]}" for own in groups]
    if rare := groups[_CAUSES_SHOWN:]:
        lines[_CAUSES_SHOWN:] = [f"{sum(map(len, rare))} have other causes."]
    return "".join(f"\n  {line}" for line in lines)


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that names the nearest choice, or all of them when none is near."""
    import difflib

    by_lower = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_lower, n=1, cutoff=0.6)
    if nearest:
        return f"Did you mean '{by_lower[nearest[0]]}'?"
    return f"Choose from: {', '.join(by_lower.values())}."


def _one_slip_apart(word: str, other: str) -> bool:
    """A letter more, less or other, or two neighbours swapped."""
    same = next((n for n, (a, b) in enumerate(zip(word, other, strict=False)) if a != b), None)
    if same is None:
        return abs(len(word) - len(other)) == 1
    word, other = word[same:], other[same:]
    swapped = word[1::-1] + word[2:] == other
    return swapped or word[1:] in (other, other[1:]) or word == other[1:]


def misspelling_of(word: str, choices: Iterable[str]) -> str | None:
    """The one choice that `word` is a slip of the keys for. A short word may mean anything."""
    word = word.lower()
    near = [one for one in choices if one[0] == word[:1] and _one_slip_apart(word, one)]
    return near[0] if len(near) == 1 and len(word) >= 4 else None


# What the light install leaves out, by the name that it is imported by.
_LEFT_OUT = {
    *("arro3", "filelock", "jsonargparse", "numba", "onnx", "onnxscript", "pytorch_lightning"),
    *("scipy", "sklearn", "tensorboard", "torch", "torchmetrics", "urllib3", "wfdb", "yaml"),
    *("matplotlib", "skl2onnx"),
}


def full_install_advice(work: str, error: ModuleNotFoundError) -> str | None:
    """What to install for `work`, if `error` comes from the light install."""
    if error.name not in _LEFT_OUT:
        return None
    return (
        f"{work} needs {error.name}, which is not installed. The light install only predicts and "
        "reports: get everything with `pip install .` in a clone of mi_dl."
    )
