"""Which epoch was best. It follows from the history alone, so it survives any resume."""

from collections.abc import Mapping, Sequence
from typing import Any


def best_epoch(history: Sequence[Mapping[str, Any]], monitor: str) -> int | None:
    """The first epoch with the best `monitor`, from 1; None where that was never defined."""
    sign = -1 if monitor.endswith("loss") else 1
    measured = [epoch for epoch in history if epoch.get(monitor) is not None]
    return max(measured, key=lambda epoch: sign * epoch[monitor])["epoch"] if measured else None
