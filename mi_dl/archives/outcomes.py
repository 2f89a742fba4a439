"""One recording of a batch, to its prediction or refusal, or to one for each window."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple

from mi_dl.archives.st_facts import StFacts, st_facts
from mi_dl.errors import RecordError, UsageError, did_you_mean
from mi_dl.inference.analysis import Analysis
from mi_dl.inference.prediction import Prediction
from mi_dl.inference.predictor import RecordPredictor, analyse
from mi_dl.records.reader import read_pieces, read_source
from mi_dl.records.record import Record
from mi_dl.records.source import Source
from mi_dl.records.validation import validated
from mi_dl.records.windows import check_window, cut_windows

Outcome = Prediction | RecordError
# A name that `read_record` takes, or what it gives.
Item = str | Record

FILE_OPTIONS = ("fs", "units", "leads", "start", "duration", "layout")
PERSON_OPTIONS = ("age", "sex")


class Step(NamedTuple):
    """An outcome and its `st`, which a batch keeps, with what a report needs as far as it got."""

    outcome: Outcome
    st: StFacts | None = None
    record: Record | None = None
    analysis: Analysis | None = None


@dataclass(frozen=True)
class Reading:
    """How each recording is read. An `age` and `sex` among the `options` replace the file's."""

    options: Mapping[str, Any]
    window: float | None = None

    def __post_init__(self) -> None:
        for key in self.options.keys() - {*FILE_OPTIONS, *PERSON_OPTIONS}:
            hint = did_you_mean(key, FILE_OPTIONS + PERSON_OPTIONS)
            raise UsageError(f"Unknown option '{key}'. {hint}")
        if self.window is not None:
            check_window(self.window)
            if self.options.get("layout"):
                raise UsageError("--layout is for a sheet of paper, which has no --window.")

    def given(self, keys: tuple[str, ...]) -> dict[str, Any]:
        return {key: value for key in keys if (value := self.options.get(key)) is not None}

    def records(self, item: Item) -> Iterator[tuple[float | None, Record]]:
        options = self.given(FILE_OPTIONS)
        if self.window is None:
            yield None, item if isinstance(item, Record) else read_source(Source(item), **options)
        elif isinstance(item, Record):
            yield from cut_windows([validated(item, any_length=True)], self.window)
        else:
            pieces = read_pieces(Source(item), self.window, **options)
            yield from cut_windows(pieces, self.window, options.get("start", 0.0))


def name_of(item: Item) -> str:
    return item.name if isinstance(item, Record) else item


def window_name(name: str, start: float | None) -> str:
    return name if start is None else f"{name} at {start:.10g} s"


def refusal(message: str, name: str, start: float | None) -> RecordError:
    error = RecordError(message)
    error.record, error.start = name, start
    return error


def predict_item(
    predictor: RecordPredictor, item: Item, reading: Reading, skip: int = 0
) -> Iterator[Step]:
    """Without the first `skip` windows."""
    name, person = name_of(item), reading.given(PERSON_OPTIONS)
    try:
        for start, record in islice(reading.records(item), skip, None):
            record = replace(record, name=window_name(name, start), **person)
            try:
                analysis = analyse(predictor, record)
            except RecordError as error:
                refused = refusal(str(error), name, start)
                refused.kind, refused.reason = error.kind, error.reason
                yield Step(refused, st_facts(record, None, start is not None), record)
            else:
                prediction = replace(analysis.prediction, record=name, start=start)
                yield Step(
                    prediction, st_facts(record, analysis, start is not None), record, analysis
                )
    except RecordError as error:
        yield Step(refusal(str(error), name, None))
