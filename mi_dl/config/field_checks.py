"""The ranges of a section's numbers."""

import math

from mi_dl.argument_checks import check_range


def check_fields(
    section: str, settings: object, names: str, low: float, high: float = math.inf
) -> None:
    """Check those of the named fields that hold a number, and not null or auto."""
    for name in names.split():
        if isinstance(value := getattr(settings, name), int | float):
            check_range(f"{section}.{name}", value, low, high)
