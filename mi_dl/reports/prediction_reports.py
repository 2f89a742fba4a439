"""The folder of `predict --report`: a page for each recording, and their index."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePath

from mi_dl.archives.outcomes import Step, window_name
from mi_dl.inference.analysis import Analysis
from mi_dl.inference.prediction import Prediction
from mi_dl.records.record import Record
from mi_dl.reports.pages import write_page
from mi_dl.reports.record_report import INDEX, write_record_page
from mi_dl.reports.timeline import Tally, Timeline

_LONGEST_STEM = 60


@dataclass(frozen=True)
class _Entry:
    """A line of the index: a page with its prediction or its windows, or a refusal."""

    name: str
    page: str = ""
    prediction: Prediction | None = None
    refusal: str = ""
    tally: Tally | None = None


class RecordReports:
    """Writes each page as it is added, and keeps only its line of the index."""

    def __init__(self, folder: str | Path, window: float | None = None) -> None:
        self.folder = Path(folder)
        self._window = window
        self._entries: list[_Entry] = []

    def _next_page(self, name: str, suffix: str = "") -> str:
        """The position makes it unique, also where the file system ignores case."""
        stem = re.sub(r"[^A-Za-z0-9_]+", "-", PurePath(name).stem)[:_LONGEST_STEM].strip("-")
        return f"{len(self._entries) + 1:04}-{stem or 'record'}{suffix}.html"

    def has_next_page(self, name: str) -> bool:
        return (self.folder / self._next_page(name)).is_file()

    def add(self, name: str, record: Record, analysis: Analysis) -> None:
        page = self._next_page(name)
        write_record_page(self.folder / page, name, record, analysis)
        self._entries.append(_Entry(name, page, analysis.prediction))

    def add_refusal(self, name: str, message: str) -> None:
        self._entries.append(_Entry(name, refusal=message))

    def follow(self, name: str, steps: Iterator[Step], written: bool) -> Iterator[Step]:
        """Pass a recording's steps on. If its page is already `written`, they need no analysis."""
        if self._window:
            yield from self._follow_windows(
                name, steps, None if written else Timeline(self._window)
            )
            return
        for step in steps:
            yield step
            if step.record and step.analysis:
                self.add(name, step.record, step.analysis)
            elif isinstance(step.outcome, Prediction):
                self._entries.append(_Entry(name, self._next_page(name), step.outcome))
            else:
                self.add_refusal(name, str(step.outcome))

    def _follow_windows(
        self, name: str, steps: Iterator[Step], timeline: Timeline | None
    ) -> Iterator[Step]:
        tally = Tally()
        for step in steps:
            yield step
            tally.add(step.outcome)
            if timeline:
                timeline.add(step)
        if not tally.windows:
            self.add_refusal(name, tally.failure)
            return
        if timeline:
            self._write_timeline(name, timeline, tally)
        self._entries.append(_Entry(name, self._next_page(name), tally=tally))

    def _write_timeline(self, name: str, timeline: Timeline, tally: Tally) -> None:
        pages = {}
        for reason, (_, (outcome, record, analysis)) in timeline.notable.items():
            assert record is not None
            assert analysis is not None
            page = self._next_page(name, f"-at-{outcome.start:.0f}")
            write_record_page(
                self.folder / page, window_name(name, outcome.start), record, analysis
            )
            pages[reason] = outcome.start, page
        values = {
            "name": name,
            "index": INDEX,
            "timeline": timeline,
            "tally": tally,
            "pages": pages,
        }
        write_page(self.folder / self._next_page(name), "timeline.html", **values)

    def finish(self) -> Path:
        """Write the index, and return it or the page of the only record."""
        index = write_page(self.folder / INDEX, "index.html", entries=self._entries)
        if len(self._entries) == 1 and self._entries[0].page:
            return self.folder / self._entries[0].page
        return index
