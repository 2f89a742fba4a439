"""The windows of a long recording: what its page keeps of each, and its charts over time."""

import math
import re
from array import array
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
from markupsafe import Markup

from mi_dl.archives.outcomes import Outcome, Step
from mi_dl.inference.prediction import Prediction
from mi_dl.inference.st_rule import cut_off
from mi_dl.records.leads import STANDARD_LEADS
from mi_dl.reports import svg
from mi_dl.reports.pages import clock

_WIDTH, _LEFT, _RIGHT = 1000, 78, 975
_AXIS, _PROBABILITY_HEIGHT, _LEAD_HEIGHT = 24, 140, 44
_TICK_SECONDS = (5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 14400, 43200, 86400, 604800)
_MOST_TICKS = 12
_LEAST_RANGE_MV = 0.3
_MOST_REMARKS = 200


@dataclass
class Episode:
    """Windows in a row with the same findings. `stop` is the start of the window after them."""

    start: float
    stop: float
    mi: bool
    st: bool
    refused: bool
    highest: float = 0.0
    leads: set[str] = field(default_factory=set)

    @property
    def is_finding(self) -> bool:
        return self.mi or self.st

    @property
    def elevated(self) -> list[str]:
        return [lead for lead in STANDARD_LEADS if lead in self.leads]


@dataclass
class Tally:
    mi: int = 0
    no_mi: int = 0
    st: int = 0
    refused: int = 0
    failure: str = ""

    def add(self, outcome: Outcome) -> None:
        if isinstance(outcome, Prediction):
            self.mi += outcome.mi
            self.no_mi += not outcome.mi
            self.st += bool(outcome.st_elevation)
        elif outcome.start is None:
            self.failure = str(outcome)
        else:
            self.refused += 1

    @property
    def windows(self) -> int:
        return self.mi + self.no_mi + self.refused


class Timeline:
    """Keeps a few numbers a window, and the two windows that get a page of their own."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.episodes: list[Episode] = []
        self.models: set[str] = set()
        self.notable: dict[str, tuple[float, Step]] = {}
        self._remarks: Counter[str] = Counter()
        self._examples: dict[str, tuple[float, str]] = {}
        self._cut_offs: dict[str, float] = {}
        # Of each window: its middle, the probability, the threshold, and each lead's J point.
        self._numbers = array("d")

    def add(self, step: Step) -> None:
        outcome, record, analysis = step
        if (start := outcome.start) is None:
            return
        stop = start + (record.signal.shape[1] / record.fs if record else self.seconds)
        levels = analysis.j_levels if analysis else {}
        if isinstance(outcome, Prediction):
            episode = Episode(start, stop, outcome.mi, bool(outcome.st_elevation), False)
            episode.highest, episode.leads = outcome.mi_probability, set(outcome.st_elevation)
            numbers, remarks = [outcome.mi_probability, outcome.threshold], outcome.warnings
            remarks = [*remarks, *(f"The model also finds {name}." for name in outcome.mimics)]
            self.models.add(outcome.model)
            self._note("the highest probability of MI", outcome.mi_probability, step)
            if outcome.st_elevation:
                self._note(
                    "the highest ST elevation", max(map(levels.__getitem__, episode.leads)), step
                )
        else:
            episode, numbers = Episode(start, stop, False, False, True), [math.nan] * 2
            remarks = ["Refused: " + str(outcome).rpartition(f" at {start:.10g} s: ")[2]]
        if record:
            self._cut_offs |= {lead: cut_off(lead, record.age, record.sex) for lead in levels}
        row = [
            (start + stop) / 2,
            *numbers,
            *(levels.get(lead, math.nan) for lead in STANDARD_LEADS),
        ]
        self._numbers.extend(row)
        self._extend(episode)
        for remark in remarks:
            kind = re.sub(r"(?<!V)\d[\d.,]*", "", remark)
            if kind in self._remarks or len(self._remarks) < _MOST_REMARKS:
                self._remarks[kind] += 1
                self._examples.setdefault(kind, (start, remark))

    def _note(self, reason: str, size: float, step: Step) -> None:
        if reason not in self.notable or size > self.notable[reason][0]:
            self.notable[reason] = size, step

    def _extend(self, new: Episode) -> None:
        last = self.episodes[-1] if self.episodes else None
        if last and (last.mi, last.st, last.refused) == (new.mi, new.st, new.refused):
            last.stop, last.highest = new.stop, max(last.highest, new.highest)
            last.leads |= new.leads
        else:
            self.episodes.append(new)

    def remarks(self) -> list[tuple[int, float, str]]:
        """Of each kind of warning: in how many windows, and when and how it first came."""
        return [(count, *self._examples[kind]) for kind, count in self._remarks.most_common()]

    def _columns(self) -> np.ndarray:
        return np.array(self._numbers).reshape(-1, 3 + len(STANDARD_LEADS)).T

    def _across(self, seconds: np.ndarray) -> np.ndarray:
        return np.interp(seconds, [self.episodes[0].start, self.episodes[-1].stop], [_LEFT, _RIGHT])

    def _background(self, height: float, marked: str) -> list[Markup]:
        """The time axis, and shades for the refused episodes and for those that are `marked`."""
        parts = []
        for episode in self.episodes:
            if episode.refused or getattr(episode, marked):
                left, right = self._across(np.array([episode.start, episode.stop]))
                css = "span refused" if episode.refused else "span found"
                parts.append(svg.rectangle(css, left, 0, max(right - left, 1.5), height))
        first, last = self.episodes[0].start, self.episodes[-1].stop
        step = next(step for step in _TICK_SECONDS if (last - first) / step <= _MOST_TICKS)
        times = np.arange(math.ceil(first / step), last // step + 1) * step
        for time, x in zip(times, self._across(times), strict=True):
            parts += [
                svg.line("grid", x, 0, x, height),
                svg.text("middle", clock(time), x, height + 16),
            ]
        return parts

    def probability_chart(self) -> Markup:
        times, probabilities, thresholds = self._columns()[:3]

        def up(values: np.ndarray) -> np.ndarray:
            return 8 + (_PROBABILITY_HEIGHT - 12) * (1 - values)

        parts, x = self._background(_PROBABILITY_HEIGHT, "mi"), self._across(times)
        for tick, y in zip(("0", "0.5", "1"), up(np.array([0, 0.5, 1])), strict=True):
            parts += [
                svg.line("grid", _LEFT, y, _RIGHT, y),
                svg.text("end", tick, _LEFT - 6, y + 4),
            ]
        parts.append(svg.curve("guide", x, up(thresholds)))
        parts.append(svg.curve("series colour-0", x, up(probabilities)))
        label = "The probability of MI over time"
        return svg.drawing("timeline", label, _WIDTH, _PROBABILITY_HEIGHT + _AXIS, *parts)

    def st_chart(self) -> Markup | None:
        """One strip a lead, all at one scale."""
        times, _, _, *rows = self._columns()
        pairs = zip(STANDARD_LEADS, rows, strict=True)
        if not (leads := {lead: row for lead, row in pairs if lead in self._cut_offs}):
            return None
        reach = math.ceil(10 * max(np.nanmax(np.abs(list(leads.values()))), _LEAST_RANGE_MV)) / 10
        height, scale = _LEAD_HEIGHT * len(leads), 0.48 * _LEAD_HEIGHT / reach
        parts, x = self._background(height, "st"), self._across(times)
        for place, (lead, row) in enumerate(leads.items()):
            zero = _LEAD_HEIGHT * (place + 0.5)
            parts += [
                svg.text("lead", lead, 0, zero + 4),
                svg.line("axis", _LEFT, zero, _RIGHT, zero),
            ]
            if lead != "aVR":
                limit = zero - scale * self._cut_offs[lead]
                parts.append(svg.line("guide", _LEFT, limit, _RIGHT, limit))
            parts.append(svg.curve("series colour-0", x, zero - scale * row))
        for label, y in ((f"+{reach:g} mV", 10), ("0", _LEAD_HEIGHT / 2 + 4)):
            parts.append(svg.text("end", label, _LEFT - 6, y))
        label = "The level of the J point over time, in each lead"
        return svg.drawing("timeline", label, _WIDTH, height + _AXIS, *parts)
