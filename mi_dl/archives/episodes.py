"""ST episodes: the times at which a long recording's ST level leaves its own usual level.

The limits are those of the European ST-T Database (Taddei et al. 1992). Its reference is the
start of a recording; ours is the median, since a recording may start within an episode.
"""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from mi_dl.archives.st_facts import StFacts
from mi_dl.records.leads import STANDARD_LEADS

# An episode stays this far off for so long, and runs from and to the smaller change.
CHANGE_MV, LEAST_SECONDS, EDGE_MV = 0.1, 30, 0.05
# Pacing and bundle branch block widen the complex by about 40 ms or more.
_QRS_CHANGE_MS = 30
# Starts are rounded to whole samples.
_SLACK_SECONDS = 0.1


@dataclass(frozen=True)
class Episode:
    """Times are in seconds from the recording's first sample.

    Attributes:
        changes: the largest change in mV of each lead that has a part in it.
        peak: the start and end of the window with the largest of them.
        qrs_changes: whether the QRS complex there is wider or narrower than it usually is.
    """

    start: float
    end: float
    changes: dict[str, float]
    peak: tuple[float, float]
    qrs_changes: bool = False

    @property
    def lead(self) -> str:
        """The one that changes most."""
        return max(self.changes, key=lambda lead: abs(self.changes[lead]))

    @property
    def change(self) -> float:
        return self.changes[self.lead]


class StTrend:
    """The ST levels of one recording's windows, which is all that is kept of them."""

    def __init__(self) -> None:
        self._times = array("d")
        self._levels = array("f")
        self._widths = array("f")

    def add(self, start: float, st: StFacts) -> None:
        self._times.extend([start, round(start + st.seconds, 6)])
        self._levels.extend(st.levels.get(lead, np.nan) for lead in STANDARD_LEADS)
        self._widths.append(st.qrs_ms or np.nan)

    def clear(self) -> None:
        del self._times[:], self._levels[:], self._widths[:]

    def times(self) -> np.ndarray:
        """(windows, 2): the start and end of each."""
        return np.array(self._times).reshape(-1, 2)

    def may_hide_episodes(self) -> bool:
        """A window's ST level is that of its median beat, which a short episode cannot move."""
        seconds = np.diff(self.times())[:, 0]
        asked = seconds[:-1] if len(seconds) > 1 else seconds  # the last takes whatever is left
        return bool((asked > LEAST_SECONDS + _SLACK_SECONDS).any())

    def changes(self) -> dict[str, np.ndarray]:
        """(windows,) in mV from the usual level, of each lead that was measured long enough.

        An episode must be the lesser part of that time, or it would be the usual level itself.
        """
        seconds = np.diff(self.times())[:, 0]
        rows = np.array(self._levels).reshape(-1, len(STANDARD_LEADS)).T
        return {
            lead: row - np.nanmedian(row)
            for lead, row in zip(STANDARD_LEADS, rows, strict=True)
            if (known := np.isfinite(row)).sum() > 2 and seconds[known].sum() > 2 * LEAST_SECONDS
        }

    def episodes(self) -> list[Episode] | None:
        """In order of time; None if no lead was measured long enough to tell."""
        if not (changes := self.changes()):
            return None
        times = self.times()
        by_lead = [e for lead, row in changes.items() for e in _lead_episodes(lead, times, row)]
        episodes: list[Episode] = []
        for episode in sorted(by_lead, key=lambda episode: episode.start):
            if episodes and not _is_long(episode.start - episodes[-1].end):
                episodes[-1] = _joined(episodes[-1], episode)
            else:
                episodes.append(episode)
        # Such an episode is marked and not dropped, as severe ischaemia widens the complex too.
        widths = np.array(self._widths)
        unusual = set(times[np.abs(widths - np.nanmedian(widths)) >= _QRS_CHANGE_MS, 0].tolist())
        return [replace(episode, qrs_changes=episode.peak[0] in unusual) for episode in episodes]


def _is_long(seconds: np.ndarray | float) -> np.ndarray | bool:
    return seconds >= LEAST_SECONDS - _SLACK_SECONDS


def _runs(kinds: np.ndarray, times: np.ndarray) -> Iterator[slice]:
    """The runs of windows of one kind other than 0. A long gap between two windows ends a run."""
    ends = (kinds[1:] != kinds[:-1]) | _is_long(times[1:, 0] - times[:-1, 1])
    edges = [0, *(np.flatnonzero(ends) + 1).tolist(), len(kinds)]
    return (slice(first, stop) for first, stop in pairwise(edges) if kinds[first])


def _lead_episodes(lead: str, times: np.ndarray, changes: np.ndarray) -> Iterator[Episode]:
    # A window without a level neither ends an episode nor counts towards its length.
    known = np.isfinite(changes)
    times, changes = times[known], changes[known]
    for run in _runs(np.sign(changes) * (np.abs(changes) >= EDGE_MV), times):
        own, sizes = times[run], np.abs(changes[run])
        cores = _runs(sizes >= CHANGE_MV, own)
        if any(_is_long(np.diff(own[core]).sum()) for core in cores):
            peak = sizes.argmax()
            change = {lead: float(changes[run][peak])}
            yield Episode(float(own[0, 0]), float(own[-1, 1]), change, tuple(own[peak].tolist()))


def _joined(first: Episode, second: Episode) -> Episode:
    changes = {
        lead: max(first.changes.get(lead, 0.0), second.changes.get(lead, 0.0), key=abs)
        for lead in STANDARD_LEADS
        if lead in first.changes or lead in second.changes
    }
    larger = max(first, second, key=lambda episode: abs(episode.change))
    return Episode(first.start, max(first.end, second.end), changes, larger.peak)
