"""Where the reading of a long recording stands, which goes piece by piece in bounded memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from mi_dl.errors import RecordError
from mi_dl.records import limits
from mi_dl.records.leads import STANDARD_LEADS
from mi_dl.records.record import Record
from mi_dl.records.units import NoSignal

_SAMPLES = 120_000  # of each lead


@dataclass
class Cursor:
    """Every piece but the last is a whole number of windows.

    Attributes:
        seconds: the length of a window.
        at_once: make pieces as large as the limits allow, for a file that is decoded whole anyway.
        done: how many samples the earlier pieces had.
        length, left, fs: of the piece that is being read, and the samples after it.
    """

    seconds: float
    at_once: bool = False
    done: int = 0
    length: int = 0
    left: int = 0
    fs: float = 0.0

    def piece_length(self, leads: int, fs: float) -> int:
        window = round(self.seconds * fs)
        most = limits.longest_record(leads, fs) if self.at_once else _SAMPLES
        return window * max(most // window, 1)

    def narrow(self, first: int, stop: int, leads: int, fs: float) -> tuple[int, int]:
        """The next piece of the samples from `first` to `stop`."""
        if stop - first > limits.MAX_SECONDS_IN_PIECES * fs:
            raise RecordError(
                f"it would last over {limits.MAX_SECONDS_IN_PIECES // 86400} days. Check its "
                "length and times, or select a part with --start and --duration (seconds)."
            )
        first += self.done
        self.length, self.fs = min(stop - first, self.piece_length(leads, fs)), fs
        self.left = stop - first - self.length
        return first, first + self.length

    def advance(self, name: str, read: Callable[[], Record]) -> Record:
        """The next piece. `read` calls `narrow`, through `ReadOptions.window`."""
        try:
            piece = read()
        except NoSignal:
            # Its windows are refused one by one, and those after it still get a prediction.
            signal = np.full((len(STANDARD_LEADS), self.length), np.nan, np.float32)
            piece = Record(signal, STANDARD_LEADS, self.fs, name)
        self.done += self.length
        return piece

    def pieces(self, name: str, read: Callable[[], Record]) -> Iterator[Record]:
        """All that are left, of which there is at least one."""
        yield self.advance(name, read)
        while self.left:
            yield self.advance(name, read)
