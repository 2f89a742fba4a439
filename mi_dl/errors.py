"""Errors a user can mend. Each message names the file, the cause and the remedy."""

from collections.abc import Iterable


class MiDlError(Exception):
    """Base of every error that the command line prints without a traceback."""


class UsageError(MiDlError, ValueError):
    """A wrong argument or setting."""


class RecordError(MiDlError):
    """A recording that cannot be read, or not without guessing."""


class SignalQualityError(RecordError):
    """A recording that was read but is unfit for a verdict."""


class DataError(MiDlError):
    """A cohort, manifest or download that cannot be used."""


class StorageError(MiDlError):
    """A run, cache, checkpoint or model that cannot be read or written."""


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that names the nearest choice, or all of them when none is near."""
    import difflib

    by_lower = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_lower, n=1, cutoff=0.6)
    if nearest:
        return f"Did you mean '{by_lower[nearest[0]]}'?"
    return f"Choose from: {', '.join(by_lower.values())}."
