"""Predictions for many files, in their order, spread over processes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

from mi_dl.errors import RecordError
from mi_dl.inference.predictor import Prediction, Predictor
from mi_dl.records.reader import read_record
from mi_dl.records.record import Record

# Below this, starting processes costs more than it saves.
MIN_FILES = 200
# Each may hold a long recording, so their number is not left to the machine alone.
_MAX_PROCESSES = 8
_FILES_PER_TASK = 25

_load_once = cache(Predictor.load)


def read_as_asked(name: str, options: Mapping[str, Any]) -> Record:
    """`options` are those of `read_record`, and an `age` and `sex` that replace the file's."""
    record = read_record(name, **{k: v for k, v in options.items() if k not in ("age", "sex")})
    return replace(
        record, age=options.get("age") or record.age, sex=options.get("sex") or record.sex
    )


def _predict_task(
    names: Sequence[str], model: str | None, operating_point: str, options: Mapping[str, Any]
) -> list[Prediction | RecordError]:
    predictor = _load_once(model, operating_point=operating_point)
    outcomes: list[Prediction | RecordError] = []
    for name in names:
        try:
            outcomes.append(predictor.predict(read_as_asked(name, options)))
        except RecordError as error:
            outcomes.append(error)
    return outcomes


def predict_files(
    names: Sequence[str], model: str | None, operating_point: str, options: Mapping[str, Any]
) -> Iterator[Prediction | RecordError]:
    """One outcome a file. `options` are those of `read_as_asked`."""
    from joblib import Parallel, cpu_count, delayed, parallel_config

    tasks = (
        delayed(_predict_task)(names[i : i + _FILES_PER_TASK], model, operating_point, options)
        for i in range(0, len(names), _FILES_PER_TASK)
    )
    with parallel_config(backend="loky", idle_worker_timeout=5, inner_max_num_threads=1):
        for outcomes in Parallel(min(cpu_count(), _MAX_PROCESSES), return_as="generator")(tasks):
            yield from outcomes
