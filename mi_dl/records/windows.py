"""A long recording as windows, one after the other."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from numbers import Real

import numpy as np

from mi_dl.errors import RecordError, UsageError
from mi_dl.records.limits import MAX_SECONDS
from mi_dl.records.record import Record

MIN_SECONDS = 5
_LONGEST = MAX_SECONDS // 2


def check_window(seconds: object) -> None:
    if not isinstance(seconds, Real) or not MIN_SECONDS <= float(seconds) <= _LONGEST:
        raise UsageError(f"--window must be {MIN_SECONDS} to {_LONGEST} seconds, not {seconds!r}.")


def cut_windows(
    pieces: Iterable[Record], seconds: float, start: float = 0.0
) -> Iterator[tuple[float, Record]]:
    """Each window with its start in seconds. A rest too short to be scored joins the last one.

    `pieces` follow each other from `start` on, and hold whole windows but for the last.
    """
    held: tuple[float, Record] | None = None
    done = 0
    try:
        for piece in pieces:
            fs, width = piece.fs, round(seconds * piece.fs)
            for first in range(0, piece.signal.shape[1], width):
                window = replace(piece, signal=piece.signal[:, first : first + width].copy())
                length = window.signal.shape[1]
                if held and length < min(MIN_SECONDS * fs, width) and window.leads == held[1].leads:
                    held = (
                        held[0],
                        replace(window, signal=np.hstack([held[1].signal, window.signal])),
                    )
                    continue
                if held:
                    yield held
                held = round((round(start * fs) + done) / fs, 6), window
                done += length
    except RecordError:
        if held:  # what was read before the damage stands
            yield held
        raise
    if held:
        yield held
