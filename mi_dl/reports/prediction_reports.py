"""The folder of `predict --report`: a page for each recording, and their index."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePath

from mi_dl.archives.long_recording import LongRecording
from mi_dl.archives.outcomes import Step, window_name
from mi_dl.archives.st_facts import st_facts
from mi_dl.archives.table import check_episodes_replaceable, write_episodes
from mi_dl.archives.tally import Tally
from mi_dl.inference.analysis import Analysis
from mi_dl.inference.prediction import Prediction
from mi_dl.inference.remarks import AMBULATORY_REMARK, QRS_REMARK
from mi_dl.records.record import Record
from mi_dl.reports.pages import write_page
from mi_dl.reports.record_report import INDEX, write_record_page
from mi_dl.reports.timeline import Timeline

_LONGEST_STEM = 60


@dataclass(frozen=True)
class _Entry:
    """A line of the index: a page with its prediction or its windows, or a refusal."""

    name: str
    page: str = ""
    prediction: Prediction | None = None
    refusal: str = ""
    recording: LongRecording | None = None


class RecordReports:
    """Writes each page as it is added, and keeps only its line of the index."""

    def __init__(self, folder: str | Path, window: float | None = None) -> None:
        self.folder = Path(folder)
        self._window = window
        self._entries: list[_Entry] = []
        self._tally = Tally()
        self.episode_table = self.folder / "episodes.csv"
        if window:
            check_episodes_replaceable(self.episode_table)

    def _next_page(self, name: str, suffix: str = "") -> str:
        """The position makes it unique, also where the file system ignores case."""
        stem = re.sub(r"[^A-Za-z0-9_]+", "-", PurePath(name).stem)[:_LONGEST_STEM].strip("-")
        return f"{len(self._entries) + 1:04}-{stem or 'record'}{suffix}.html"

    def has_next_page(self, name: str) -> bool:
        return (self.folder / self._next_page(name)).is_file()

    def add(self, name: str, record: Record, analysis: Analysis) -> None:
        page = self._next_page(name)
        write_record_page(self.folder / page, name, record, analysis)
        self._add_verdict(name, Step(analysis.prediction, st_facts(record, analysis, False)))

    def _add_verdict(self, name: str, step: Step) -> None:
        assert isinstance(step.outcome, Prediction)
        self._tally.add(step)
        self._entries.append(_Entry(name, self._next_page(name), step.outcome))

    def add_refusal(self, name: str, message: str) -> None:
        self._tally.refused += 1
        self._entries.append(_Entry(name, refusal=message))

    def follow(self, name: str, steps: Iterator[Step], written: bool) -> Iterator[Step]:
        """Pass a recording's steps on. If its page is already `written`, they need no analysis."""
        for step in steps:
            yield step
            if step.record and step.analysis:
                self.add(name, step.record, step.analysis)
            elif isinstance(step.outcome, Prediction):
                self._add_verdict(name, step)
            else:
                self.add_refusal(name, str(step.outcome))

    def follow_windows(
        self,
        recording: LongRecording,
        steps: Iterator[Step],
        written: bool,
        look_again: Callable[[float, float], Step],
    ) -> Iterator[Step]:
        """The same for its windows. `look_again` takes a start and an end in seconds."""
        timeline = Timeline(recording)
        for step in steps:
            yield step
            if step.outcome.start is not None:
                self._tally.add(step)
                if not written:
                    timeline.add(step)
        name = recording.name
        if not recording.tally.total:
            self.add_refusal(name, recording.failure)
            return
        if not written:
            self._write_timeline(timeline, timeline.notable(look_again))
        self._entries.append(_Entry(name, self._next_page(name), recording=recording))

    def _write_timeline(self, timeline: Timeline, notable: dict[str, Step]) -> None:
        name, pages = timeline.recording.name, {}
        for reason, (outcome, _, record, analysis) in notable.items():
            if record and analysis:
                page = self._next_page(name, f"-at-{outcome.start:.0f}")
                title = window_name(name, outcome.start)
                write_record_page(self.folder / page, title, record, analysis)
                pages[reason] = outcome.start, page
        write_page(
            self.folder / self._next_page(name),
            "timeline.html",
            name=name,
            index=INDEX,
            seconds=self._window,
            timeline=timeline,
            pages=pages,
            qrs_remark=QRS_REMARK,
            ambulatory_remark=AMBULATORY_REMARK,
        )

    def finish(self) -> Path:
        """Write the index, and return it or the page of the only record."""
        recordings = [entry.recording for entry in self._entries if entry.recording]
        if self._window:
            write_episodes(self.episode_table, recordings)
        index = write_page(
            self.folder / INDEX,
            "index.html",
            entries=self._entries,
            total=self._tally,
            recordings=recordings,
            ambulatory_remark=AMBULATORY_REMARK,
        )
        if len(self._entries) == 1 and self._entries[0].page:
            return self.folder / self._entries[0].page
        return index
