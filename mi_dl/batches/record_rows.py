"""Records to samples of tensors or features, spread over processes.

Workers import this module, so it must not import torch.
"""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np
from joblib import Parallel, cpu_count, delayed, parallel_config

from mi_dl.allocator import reuse_freed_memory
from mi_dl.batches.tensor_device import faster_device
from mi_dl.datasets.cohort import Entry
from mi_dl.datasets.signal_sketch import empty_sketch, sketch_of
from mi_dl.dsp.beats import median_beat
from mi_dl.errors import RecordError
from mi_dl.features.base import BeatTensor, FeatureSet, Representation
from mi_dl.features.preprocessing import Preprocessing, prepare

# These stand where the R peak's position would, in the row of a median beat and of a strip.
MEDIAN, NO_PEAK = -1, -2
# Below this, starting processes costs more than it saves.
_MIN_RECORDS_FOR_PROCESSES = 200
_RECORDS_PER_TASK = 16
_TASKS_PER_WORKER_AND_WAVE = 12
_BEATS_PER_DEVICE_BATCH = 4096
_RECORDS_IN_A_TRIAL = 16

Result = TypeVar("Result")

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Recipe:
    """`single_beats` keeps each beat beside the median one, for augmentation."""

    preprocessing: Preprocessing
    representation: Representation
    single_beats: bool = False
    # Left out of the repr, and so out of the cache's key: the rows are the same anywhere.
    prepare_on: str = field(default="auto", repr=False)

    @property
    def tensor(self) -> BeatTensor | None:
        """What turns the beats into tensors. Features and strips are stored as they come."""
        of_beats = self.preprocessing.beats != "strip"
        tensor = self.representation
        return tensor if of_beats and isinstance(tensor, BeatTensor) else None


@dataclass(frozen=True, eq=False)
class Extracted:
    """One record's samples, or the `error` that says why there are none, and its `cause`."""

    rows: np.ndarray = field(default_factory=lambda: np.empty(0, np.float32))
    peaks: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    beats: int = 0
    fs: float = 0.0
    warnings: tuple[str, ...] = ()
    error: str | None = None
    sketch: np.ndarray = field(default_factory=empty_sketch)
    kinds: tuple[str, ...] = ()
    cause: str = ""


def _extract(entry: Entry, recipe: Recipe) -> Extracted:
    """Features, or beats that are not yet transformed."""
    sketch = empty_sketch()
    try:
        record = entry.read()
        # Also of a record that this method refuses, so that all methods find the same duplicates.
        sketch = sketch_of(record)
        prepared = prepare(record, recipe.preprocessing)
        if isinstance(recipe.representation, FeatureSet):
            features = prepared.features(recipe.representation)
            rows, peaks = features.values, features.peaks
        elif prepared.strips is not None:
            rows, peaks = prepared.strips, np.full(len(prepared.strips), NO_PEAK)
        else:
            rows, peaks = prepared.beats(), prepared.peaks
    except RecordError as error:
        return Extracted(error=str(error), sketch=sketch, cause=error.cause)
    if recipe.preprocessing.beats == "median":
        singles = len(rows) if recipe.single_beats else 0
        rows = np.concatenate([median_beat(rows)[None], rows[:singles]])
        peaks = np.concatenate([[MEDIAN], peaks[:singles]])
    whole = Extracted(rows, peaks, len(prepared.peaks), record.fs, sketch=sketch)
    return replace(whole, warnings=prepared.warnings, kinds=prepared.warning_kinds)


def _transform(batch: list[Extracted], tensor: BeatTensor, device: str) -> list[Extracted]:
    usable = [one.rows for one in batch if not one.error]
    if not usable:
        return batch
    rows = tensor.transform(np.concatenate(usable), device)
    parts = iter(np.split(rows, np.cumsum([len(beats) for beats in usable[:-1]], dtype=int)))
    return [one if one.error else replace(one, rows=next(parts)) for one in batch]


def _extract_task(entries: Sequence[Entry], recipe: Recipe, transform: bool) -> list[Extracted]:
    batch = [_extract(entry, recipe) for entry in entries]
    return _transform(batch, recipe.tensor, "cpu") if transform and recipe.tensor else batch


def _in_worker(
    task: Callable[[Sequence[Entry]], list[Result]], entries: Sequence[Entry], caller: int
) -> list[Result]:
    if os.getpid() != caller:  # with one core, joblib starts no process
        reuse_freed_memory()
    return task(entries)


def _worker_count(entries: Sequence[Entry]) -> int:
    return 1 if len(entries) < _MIN_RECORDS_FOR_PROCESSES else min(cpu_count(), 32)


def _map_entries(
    task: Callable[[Sequence[Entry]], list[Result]], entries: Sequence[Entry]
) -> Iterator[Result]:
    if len(entries) < _MIN_RECORDS_FOR_PROCESSES:
        for entry in entries:
            yield from task([entry])
        return
    tasks = [entries[i : i + _RECORDS_PER_TASK] for i in range(0, len(entries), _RECORDS_PER_TASK)]
    workers = _worker_count(entries)
    # In waves, so that results cannot pile up in memory ahead of a slow disk or device.
    wave = _TASKS_PER_WORKER_AND_WAVE * workers
    with (
        parallel_config(backend="loky", idle_worker_timeout=15, inner_max_num_threads=1),
        Parallel(workers, return_as="generator", batch_size=1, pre_dispatch=wave) as parallel,
    ):
        for first in range(0, len(tasks), wave):
            parts = tasks[first : first + wave]
            for results in parallel(delayed(_in_worker)(task, p, os.getpid()) for p in parts):
                yield from results


def _spread(entries: Sequence[Entry], count: int) -> Sequence[Entry]:
    return entries[:: -(-len(entries) // count)]


def expected_bytes(entries: Sequence[Entry], recipe: Recipe) -> int:
    """The size of all samples, going by a few records; 0 if none of those is usable."""
    spread = _spread(entries, min(_RECORDS_IN_A_TRIAL, 1 + len(entries) // _RECORDS_IN_A_TRIAL))
    sample = _extract_task(spread, recipe, transform=False)
    values = sum(one.rows.size for one in sample)
    if tensor := recipe.tensor:
        channels, time = tensor.shape(len(recipe.preprocessing.leads))
        values = sum(len(one.rows) for one in sample) * channels * time
    return 4 * values * len(entries) // len(spread)


def _tensor_device(entries: Sequence[Entry], recipe: Recipe, device: str) -> str:
    tensor = recipe.tensor
    if device == "cpu" or tensor is None:
        return "cpu"
    if recipe.prepare_on != "auto":
        chosen = device if recipe.prepare_on == "device" else "cpu"
        logger.info("Building %s tensors on %s, as trainer.prepare_on asks.", tensor.name, chosen)
        return chosen
    spread = _spread(entries, _RECORDS_IN_A_TRIAL)
    usable = [one.rows for one in _extract_task(spread, recipe, transform=False) if not one.error]
    if not usable:
        logger.info("Building %s tensors on cpu, for want of beats to time.", tensor.name)
        return "cpu"
    sample = np.concatenate(usable)
    batch = min(len(sample) * len(entries) // len(spread), _BEATS_PER_DEVICE_BATCH)
    return faster_device(tensor, sample, device, batch, _worker_count(entries))


def extract_all(entries: Sequence[Entry], recipe: Recipe, device: str) -> Iterator[Extracted]:
    """One result for each entry, in order, with tensors built on `device` or on the CPU."""
    device = _tensor_device(entries, recipe, device)
    on_cpu = device == "cpu"
    results = _map_entries(partial(_extract_task, recipe=recipe, transform=on_cpu), entries)
    if on_cpu or recipe.tensor is None:
        yield from results
        return
    batch, beats = [], 0
    for result in results:
        batch.append(result)
        beats += len(result.rows)
        if beats >= _BEATS_PER_DEVICE_BATCH:
            yield from _transform(batch, recipe.tensor, device)
            batch, beats = [], 0
    yield from _transform(batch, recipe.tensor, device)
