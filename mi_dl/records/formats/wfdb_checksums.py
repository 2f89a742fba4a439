"""Whether the samples of a WFDB signal file are those that its header describes.

A signal line states the lead's initial value and checksum. Some writers put its maximum and its
minimum in those two places, and these are then verified instead.
"""

from collections.abc import Sequence

import numpy as np

from mi_dl.errors import RecordError
from mi_dl.records.formats.wfdb_signal import SignalFile, missing_value


class Tally:
    """The sums and extremes of the channels at `places` of a file, gathered block by block."""

    def __init__(self, file: SignalFile, places: Sequence[int]) -> None:
        self._file = file
        self._places = places
        leads = [file.channels[place] for place in places]
        # Skew shifts samples out of the record, so the header no longer describes those read.
        self._leads = {row: c for row, c in enumerate(leads) if c.checksum and not c.skew}
        self._missing = missing_value(leads[0])
        self._may_state_extremes = bool(self._leads) and all(
            lead.initial >= lead.checksum for lead in self._leads.values()
        )
        self._sums = np.zeros(len(leads), np.int64)
        self._highest = np.full(len(leads), self._missing)
        self._lowest = np.full(len(leads), -self._missing)

    def add(self, digital: np.ndarray) -> None:
        self._sums += digital.sum(axis=1, dtype=np.int64)
        if self._may_state_extremes:
            without_gaps = digital.astype(np.int64)
            without_gaps[digital == self._missing] = -self._missing
            self._highest = np.maximum(self._highest, digital.max(axis=1))
            self._lowest = np.minimum(self._lowest, without_gaps.min(axis=1))

    def exceeds_extremes(self, frames: int) -> bool:
        """Whether a part of the record lies outside what seem to be its stated extremes."""
        if not self._may_state_extremes or all(
            lead.checksum <= self._lowest[row] and self._highest[row] <= lead.initial
            for row, lead in self._leads.items()
        ):
            return False
        # A true initial value is the first sample, or 0 from a writer that does not fill it in.
        first = self._file.read(0, 1, frames)
        return any(
            lead.initial not in (0, first[self._places[row]][0])
            for row, lead in self._leads.items()
        )

    def verify(self) -> None:
        """After the whole record: the checksums must all hold, or the extremes must."""
        stated = "checksum"
        failed = [c for row, c in self._leads.items() if (self._sums[row] - c.checksum) % 65536]
        if self._may_state_extremes:
            others = [c for row, c in self._leads.items() if not self._has_extremes(row)]
            if len(others) < len(failed):
                stated, failed = "maximum and minimum", others
        if failed:
            raise RecordError(
                f"{self._file.path.name} fails the header's {stated} for {failed[0].label!r}: it "
                "is damaged or belongs to another record. Copy or download both again. After an "
                "edit on purpose, set the checksums in the header to 0."
            )

    def _has_extremes(self, row: int) -> bool:
        lead = self._leads[row]
        # A writer may have taken the mark of a gap for the minimum.
        minima = (self._lowest[row], self._missing)
        return bool(lead.initial == self._highest[row]) and lead.checksum in minima
