"""Checks of arguments and settings, with messages that name the bad value and the allowed ones."""

import math
from collections.abc import Sequence
from functools import partial
from numbers import Integral

from mi_dl.errors import UsageError


def check_range(
    name: str, value: float, low: float, high: float = math.inf, whole: bool = False
) -> None:
    """Require a finite number from `low` to `high`."""
    right_kind = not whole or (isinstance(value, Integral) and not isinstance(value, bool))
    if not (right_kind and low <= value <= high and math.isfinite(value)):
        kind = "a whole number" if whole else "a number"
        bounds = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise UsageError(f"{name} must be {kind} {bounds}, not {value!r}.")


check_count = partial(check_range, whole=True)


def check_positive(name: str, value: float) -> None:
    """Require a finite number above zero."""
    if not 0 < value < math.inf:
        raise UsageError(f"{name} must be a finite number above 0, not {value!r}.")


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    """Require one of `choices`."""
    if value not in choices:
        allowed = ", ".join(map(str, choices))
        raise UsageError(f"{name} must be one of {allowed}, not {value!r}.")
