"""Checks of arguments and settings, with messages that name the bad value and the allowed ones."""

import math
from collections.abc import Sequence
from numbers import Integral

from mi_dl.errors import UsageError


def check_count(name: str, value: int, low: int, high: int | None = None) -> None:
    """Require a whole number from `low` to `high`."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or value < low or (high is not None and value > high):
        allowed = f"of {low} or more" if high is None else f"from {low} to {high}"
        raise UsageError(f"{name} must be a whole number {allowed}, not {value!r}.")


def check_positive(name: str, value: float) -> None:
    """Require a finite number above zero."""
    if not 0 < value < math.inf:
        raise UsageError(f"{name} must be a finite number above 0, not {value!r}.")


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    """Require one of `choices`."""
    if value not in choices:
        allowed = ", ".join(map(str, choices))
        raise UsageError(f"{name} must be one of {allowed}, not {value!r}.")
