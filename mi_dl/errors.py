"""Errors a user can mend. Each message names the file, the cause and the remedy."""

from collections.abc import Hashable, Iterable
from typing import Self


class MiDlError(Exception):
    """Base of every error that the command line prints without a traceback."""


class UsageError(MiDlError, ValueError):
    """A wrong argument or setting."""


class RecordError(MiDlError):
    """A recording that cannot be read, or not without guessing.

    Among the outcomes of `predict_many`, it has the `record` and `start` of a Prediction.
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


class SignalQualityError(RecordError):
    """A recording that was read but is unfit for a verdict."""


class DataError(MiDlError):
    """A cohort, manifest or download that cannot be used."""


class StorageError(MiDlError):
    """A run, cache, checkpoint or model that cannot be read or written."""


class ProcessLostError(MiDlError):
    """One of the processes of a job has ended before its time."""


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that names the nearest choice, or all of them when none is near."""
    import difflib

    by_lower = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_lower, n=1, cutoff=0.6)
    if nearest:
        return f"Did you mean '{by_lower[nearest[0]]}'?"
    return f"Choose from: {', '.join(by_lower.values())}."


# What the light install leaves out, by the name that it is imported by.
_LEFT_OUT = {
    *("arro3", "filelock", "jsonargparse", "numba", "onnx", "onnxscript", "pytorch_lightning"),
    *("scipy", "sklearn", "tensorboard", "torch", "torchmetrics", "urllib3", "wfdb", "yaml"),
}


def full_install_advice(work: str, error: ModuleNotFoundError) -> str | None:
    """What to install for `work`, if `error` comes from the light install."""
    if error.name not in _LEFT_OUT:
        return None
    return (
        f"{work} needs {error.name}, which is not installed. The light install only predicts and "
        "reports: get everything with `pip install .` in a clone of mi_dl."
    )
