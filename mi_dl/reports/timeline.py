"""The windows of a long recording: what its page keeps of each, and its charts over time."""

import math
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import cast

import numpy as np
from markupsafe import Markup

from mi_dl.archives.episodes import CHANGE_MV
from mi_dl.archives.long_recording import LongRecording
from mi_dl.archives.outcomes import Step
from mi_dl.inference.prediction import Prediction
from mi_dl.inference.st_rule import cut_off
from mi_dl.records.leads import STANDARD_LEADS
from mi_dl.reports import svg
from mi_dl.reports.pages import clock
from mi_dl.targets.infarction import MI

_WIDTH, _LEFT, _RIGHT = 1000, 78, 975
_AXIS, _PROBABILITY_HEIGHT = 24, 140
_LEAD_HEIGHTS, _LEADS_HEIGHT = (44, 130), 390  # the range of one strip, and the aim for all
_TICK_SECONDS = (5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 14400, 43200, 86400, 604800)
_MOST_TICKS = 12
_LEAST_RANGE_MV = 0.3
_MOST_REMARKS = 200
_ELEVATED = "the highest ST elevation"


class Timeline:
    """Keeps a few numbers a window, and the windows that get a page of their own.

    `spans` has the start and end of each run of windows that are "positive", "elevated" or
    "refused". `subject` is the binary target that the first is about.
    """

    def __init__(self, recording: LongRecording) -> None:
        self.recording = recording
        self.start, self.end = math.inf, 0.0
        self.spans: dict[str, list[list[float]]] = {"positive": [], "elevated": [], "refused": []}
        self.subject: str | None = None
        self.models: set[str] = set()
        self._highest: dict[str, tuple[float, Step]] = {}
        self._remarks: Counter[str] = Counter()
        self._examples: dict[str, tuple[float, str]] = {}
        self._cut_offs: dict[str, float] = {}
        # Of each window: its middle, the probability, the threshold, and each lead's J point.
        self._numbers = array("d")

    def add(self, step: Step) -> None:
        outcome, st, record, analysis = step
        if (start := outcome.start) is None or st is None:
            return
        end, levels = start + st.seconds, analysis.j_levels if analysis else {}
        if isinstance(outcome, Prediction):
            numbers = self._follow_target(outcome, step)
            found = {"positive": numbers[0] >= numbers[1], "elevated": outcome.st_elevation}
            kinds = [kind for kind, is_found in found.items() if is_found]
            assert analysis
            remarks = dict(zip(analysis.warning_kinds, outcome.warnings, strict=True))
            remarks |= {name: f"The model also finds {name}." for name in outcome.mimics or ()}
            self.models.add(outcome.model)
            if outcome.st_elevation:
                self._note(_ELEVATED, max(levels[lead] for lead in outcome.st_elevation), step)
        else:
            kinds, numbers = ["refused"], [math.nan] * 2
            remarks = {f"refused {outcome.kind}": f"Refused: {outcome.reason or outcome}"}
        if record:
            self._cut_offs |= {lead: cut_off(lead, record.age, record.sex) for lead in levels}
        self._numbers.extend([(start + end) / 2, *numbers])
        self._numbers.extend(levels.get(lead, math.nan) for lead in STANDARD_LEADS)
        for spans in map(self.spans.__getitem__, kinds):
            if spans and spans[-1][1] == self.end:
                spans[-1][1] = end
            else:
                spans.append([start, end])
        self.start, self.end = min(self.start, start), end
        for kind, remark in remarks.items():
            if kind in self._remarks or len(self._remarks) < _MOST_REMARKS:
                self._remarks[kind] += 1
                self._examples.setdefault(kind, (start, remark))

    def _follow_target(self, prediction: Prediction, step: Step) -> list[float]:
        """The probability and the threshold of the first binary target, if there is one."""
        for name, own in prediction.probabilities.items():
            if isinstance(own, float):
                self.subject = "MI" if name == MI.name else name
                self._note(f"the highest probability of {self.subject}", own, step)
                return [own, cast(float, prediction.thresholds[name])]
        return [math.nan] * 2

    def _note(self, reason: str, size: float, step: Step) -> None:
        if reason not in self._highest or size > self._highest[reason][0]:
            self._highest[reason] = size, step

    def notable(self, look_again: Callable[[float, float], Step]) -> dict[str, Step]:
        """The windows that get a page of their own, by what they have."""
        steps = {}
        if episodes := self.recording.episodes:
            largest = max(episodes, key=lambda episode: abs(episode.change))
            steps["the largest change of the ST level"] = look_again(*largest.peak)
        steps |= {reason: step for reason, (_, step) in self._highest.items()}
        if episodes is not None and self.recording.tally.is_ambulatory:
            steps.pop(f"the highest probability of {self.subject}", None)
        return steps

    def remarks(self) -> list[tuple[int, float, str]]:
        """Of each kind of warning: in how many windows, and when and how it first came."""
        return [(count, *self._examples[kind]) for kind, count in self._remarks.most_common()]

    def _columns(self) -> np.ndarray:
        return np.array(self._numbers).reshape(-1, 3 + len(STANDARD_LEADS)).T

    def _across(self, seconds: np.ndarray) -> np.ndarray:
        return np.interp(seconds, [self.start, self.end], [_LEFT, _RIGHT])

    def _background(self, height: float, marked: Iterable[Sequence[float]]) -> list[Markup]:
        """The time axis, and shades for the refused spans and for those that are `marked`."""
        parts = []
        for css, spans in (("span found", marked), ("span refused", self.spans["refused"])):
            for span in spans:
                left, right = self._across(np.array(span))
                parts.append(svg.rectangle(css, left, 0, max(right - left, 1.5), height))
        first, last = self.start, self.end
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

        marked = [] if self.recording.tally.is_ambulatory else self.spans["positive"]
        parts, x = self._background(_PROBABILITY_HEIGHT, marked), self._across(times)
        for tick, y in zip(("0", "0.5", "1"), up(np.array([0, 0.5, 1])), strict=True):
            parts += [
                svg.line("grid", _LEFT, y, _RIGHT, y),
                svg.text("end", tick, _LEFT - 6, y + 4),
            ]
        parts.append(svg.curve("guide", x, up(thresholds)))
        parts.append(svg.curve("series colour-0", x, up(probabilities)))
        label = f"The probability of {self.subject} over time"
        return svg.drawing("timeline", label, _WIDTH, _PROBABILITY_HEIGHT + _AXIS, *parts)

    def change_chart(self) -> Markup:
        changes = self.recording.trend.changes()
        guides = dict.fromkeys(changes, (-CHANGE_MV, CHANGE_MV))
        episodes = [(episode.start, episode.end) for episode in self.recording.episodes or ()]
        label = "The change of the ST level over time, in each lead"
        return self._strips(label, changes, guides, episodes)

    def j_point_chart(self) -> Markup | None:
        rows = zip(STANDARD_LEADS, self._columns()[3:], strict=True)
        if not (levels := {lead: row for lead, row in rows if lead in self._cut_offs}):
            return None
        guides = {lead: [limit] for lead, limit in self._cut_offs.items() if lead != "aVR"}
        label = "The level of the J point over time, in each lead"
        return self._strips(label, levels, guides, self.spans["elevated"])

    def _strips(
        self,
        label: str,
        leads: Mapping[str, np.ndarray],
        guides: Mapping[str, Sequence[float]],
        marked: Iterable[Sequence[float]],
    ) -> Markup:
        """One strip a lead, all at one scale in mV."""
        reach = math.ceil(10 * max(np.nanmax(np.abs(list(leads.values()))), _LEAST_RANGE_MV)) / 10
        strip = float(np.clip(_LEADS_HEIGHT // len(leads), *_LEAD_HEIGHTS))
        height, scale = strip * len(leads), 0.48 * strip / reach
        parts, x = self._background(height, marked), self._across(self._columns()[0])
        for place, (lead, row) in enumerate(leads.items()):
            zero = strip * (place + 0.5)
            parts += [
                svg.text("lead", lead, 0, zero + 4),
                svg.line("axis", _LEFT, zero, _RIGHT, zero),
            ]
            for y in (zero - scale * guide for guide in guides.get(lead, ())):
                parts.append(svg.line("guide", _LEFT, y, _RIGHT, y))
            parts.append(svg.curve("series colour-0", x, zero - scale * row))
        for tick, y in ((f"+{reach:g} mV", 10), ("0", strip / 2 + 4)):
            parts.append(svg.text("end", tick, _LEFT - 6, y))
        return svg.drawing("timeline", label, _WIDTH, height + _AXIS, *parts)
