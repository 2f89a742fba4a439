"""Many recordings in one go: in order, into a table, and on from where an earlier start stopped."""

import os
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from mi_dl.archives import many_files
from mi_dl.archives.outcomes import (
    FILE_OPTIONS,
    PERSON_OPTIONS,
    Item,
    Outcome,
    Reading,
    Step,
    name_of,
    predict_item,
)
from mi_dl.archives.tally import Tally
from mi_dl.errors import RecordError, UsageError
from mi_dl.inference.predictor import RecordPredictor
from mi_dl.records.discovery import Listing, list_recordings
from mi_dl.records.record import Record

# A cold start on one record does without tables, journals and progress bars.
if TYPE_CHECKING:
    from mi_dl.archives.journal import Journal
    from mi_dl.archives.long_recording import LongRecording


class Reports(Protocol):
    def has_next_page(self, name: str) -> bool:
        """Whether an earlier start wrote the page of the recording that comes next."""

    def follow(self, name: str, steps: Iterator[Step], written: bool) -> Iterator[Step]:
        """Pass one recording's steps on. If its page is `written`, they have no analysis."""

    def follow_windows(
        self,
        recording: "LongRecording",
        steps: Iterator[Step],
        written: bool,
        look_again: Callable[[float, float], Step],
    ) -> Iterator[Step]:
        """The same for its windows. `look_again` takes a start and an end in seconds."""

    @property
    def folder(self) -> Path: ...

    @property
    def episode_table(self) -> Path: ...


def _lasts(outcome: Outcome) -> bool:
    """A file that was refused is tried again: its disk may be back, or its reader installed."""
    return not isinstance(outcome, RecordError) or outcome.start is not None


class BatchJob:
    """One run of `predict` or `predict_many`.

    Attributes:
        listing: has the files that were passed over.
        tally: of the outcomes so far.
        resumed: how many of them were not made again.
        long_recordings: with windows, what each recording came to.
    """

    def __init__(
        self,
        predictor: RecordPredictor,
        recordings: Iterable[str | os.PathLike[str] | Record],
        reading: Reading,
        table: Path | None = None,
        reports: Reports | None = None,
    ) -> None:
        self._predictor = predictor
        self._reading = reading
        self._table = table
        self._reports = reports
        self.listing = Listing()
        self.tally = Tally()
        self.resumed = 0
        self.long_recordings: list[LongRecording] = []
        if table:
            from mi_dl.archives.table import check_replaceable

            check_replaceable(table)
            self._table = table.resolve()  # or a link would be replaced instead of its target
        given = [recordings] if isinstance(recordings, str | os.PathLike | Record) else recordings
        self.items = [item for one in given for item in self._expand(one)]

    def _expand(self, given: object) -> list[Item]:
        if isinstance(given, Record):
            if options := self._reading.given(FILE_OPTIONS):
                raise UsageError(
                    f"{', '.join(options)}: for files, not for a Record. Leave it out."
                )
            return [given]
        if not isinstance(given, str | os.PathLike):
            raise UsageError(f"Pass files, folders and Records, not a {type(given).__name__}.")
        own_tables = [self._table, self._reports.episode_table.resolve() if self._reports else None]
        listing = list_recordings([os.fspath(given)], without=list(filter(None, own_tables)))
        self.listing.passed_over += listing.passed_over
        return list(listing.names)

    def _settings(self) -> dict[str, object]:
        """All that the outcomes depend on, beside the recordings."""
        return {
            "--model": [bundle.fingerprint for bundle in self._predictor._bundles],
            "--operating-point": self._predictor._operating_point,
            "--window": self._reading.window and float(self._reading.window),
            "--report": self._reports and self._reports.folder.resolve(),
            **{f"--{key}": self._reading.options.get(key) for key in FILE_OPTIONS + PERSON_OPTIONS},
        }

    def outcomes(self, progress: bool) -> Generator[Outcome, None, None]:
        with ExitStack() as stack:
            journal: Journal | None = None
            write: Callable[[Outcome], None] | None = None
            update: Callable[..., None] | None = None
            if self._table:
                from mi_dl.archives.journal import open_journal
                from mi_dl.archives.table import open_table

                journal = stack.enter_context(open_journal(self._table, self._settings()))
                write = stack.enter_context(open_table(self._table, self._predictor._bundles))
            several = len(self.items) > 1
            if progress and (several or self._reading.window):
                from mi_dl.progress import progress_bar

                bar = progress_bar("Predicting", len(self.items) if several else None, wanted=True)
                update = stack.enter_context(bar)
            for steps in stack.enter_context(closing(self._each_item(journal))):
                for step in steps:
                    self.tally.add(step)
                    if write:
                        write(step.outcome)
                    if update and not several:
                        update(advance=1)
                    yield step.outcome
                if update and several:
                    update(advance=1)

    def _each_item(self, journal: "Journal | None") -> Generator[Iterator[Step], None, None]:
        keys, finished = [""] * len(self.items), [False] * len(self.items)
        if journal:
            from mi_dl.archives.journal import item_key

            times_given: Counter[str] = Counter()
            for position, item in enumerate(self.items):
                times_given[name_of(item)] += 1
                # A page's name holds the position of its recording.
                place = position if self._reports else times_given[name_of(item)]
                keys[position] = item_key(item, place)
            finished = list(map(journal.is_finished, keys))
        alone = self._reports or self._reading.window or len(self.items) < many_files.MIN_FILES
        # Another process might not find a user's functions, or might hold an older version.
        alone = alone or any(bundle.functions for bundle in self._predictor._bundles)
        left = [item for item, done in zip(self.items, finished, strict=True) if not done]
        spread = many_files.predict_in_processes(self._predictor, left, self._reading)
        with closing(spread):
            for item, key, done in zip(self.items, keys, finished, strict=True):
                name = name_of(item)
                reports = self._reports
                done = done and (not reports or reports.has_next_page(name))
                if journal and done:
                    steps = self._recalled(journal, key)
                else:
                    steps = self._steps(item, key, journal, None if alone else spread)
                if self._reading.window:
                    steps = self._following_windows(item, steps, written=done)
                elif reports:
                    steps = reports.follow(name, steps, written=done)
                yield self._finishing(steps, journal, key) if journal else steps

    def _following_windows(
        self, item: Item, steps: Iterator[Step], written: bool
    ) -> Iterator[Step]:
        from mi_dl.archives.long_recording import LongRecording

        self.long_recordings.append(recording := LongRecording(name_of(item)))
        steps = recording.follow(steps)
        if self._reports:
            look_again = partial(self._look_again, item)
            steps = self._reports.follow_windows(recording, steps, written, look_again)
        yield from steps
        recording.trend.clear()

    def _look_again(self, item: Item, start: float, end: float) -> Step:
        """Which window matters is known only at the end, and keeping them all would fill memory."""
        options = {**self._reading.options, "start": start, "duration": end - start}
        return next(predict_item(self._predictor, item, Reading(options, self._reading.window)))

    @staticmethod
    def _finishing(steps: Iterator[Step], journal: "Journal", key: str) -> Iterator[Step]:
        """After the report, so that a finished recording has its page."""
        whole = True
        for step in steps:
            whole = _lasts(step.outcome)
            yield step
        if whole:
            journal.finish(key)

    def _recalled(self, journal: "Journal", key: str) -> Iterator[Step]:
        for step in journal.steps(key):
            self.resumed += 1
            yield step

    def _steps(
        self, item: Item, key: str, journal: "Journal | None", spread: Iterator[Step] | None
    ) -> Iterator[Step]:
        before = self.resumed
        # A report draws on more than the outcomes, so it starts its recording anew.
        if journal and self._reading.window and not self._reports:
            # Format 1 kept no ST levels. Its predictions stay, and its windows are measured again.
            again = predict_item(self._predictor, item, self._reading)
            for step in self._recalled(journal, key):
                yield step if step.st else Step(step.outcome, next(again, step).st)
        skip = self.resumed - before
        fresh = (
            [next(spread)] if spread else predict_item(self._predictor, item, self._reading, skip)
        )
        for number, step in enumerate(fresh, skip):
            if journal and _lasts(step.outcome):
                journal.add(key, number, step)
            yield step
