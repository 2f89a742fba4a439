"""Outcomes for many files, in their order, spread over processes."""

import os
import warnings
from collections.abc import Generator, Sequence
from functools import cache
from pathlib import Path

from mi_dl.archives.outcomes import Item, Reading, Step, predict_item
from mi_dl.inference.bundle import Bundle
from mi_dl.inference.predictor import RecordPredictor

# Below this, starting processes costs more than it saves.
MIN_FILES = 200
# Each may hold a long recording, so their number is not left to the machine alone.
_MAX_PROCESSES = 8
_FILES_PER_TASK = 25

# The models' folders, their fingerprint and the operating point.
_Recipe = tuple[tuple[Path, ...], str, str]


@cache
def _load_once(recipe: _Recipe) -> RecordPredictor:
    """The fingerprint tells a model from one that has since been exported in its place."""
    return RecordPredictor([Bundle(folder) for folder in recipe[0]], recipe[2])


def _predict_task(items: Sequence[Item], recipe: _Recipe, reading: Reading, cwd: str) -> list[Step]:
    os.chdir(cwd)  # a process may be left from a call in another folder
    predictor = _load_once(recipe)
    steps = (step for item in items for step in predict_item(predictor, item, reading))
    return [Step(step.outcome, step.st) for step in steps]


def predict_in_processes(
    predictor: RecordPredictor, items: Sequence[Item], reading: Reading
) -> Generator[Step, None, None]:
    """One step an item, since `reading` has no window."""
    from joblib import Parallel, cpu_count, delayed, parallel_config

    bundles = predictor._bundles
    folders = tuple(bundle.folder for bundle in bundles)
    recipe = folders, "".join(b.fingerprint for b in bundles), predictor._operating_point
    tasks = (
        delayed(_predict_task)(items[i : i + _FILES_PER_TASK], recipe, reading, str(Path.cwd()))
        for i in range(0, len(items), _FILES_PER_TASK)
    )
    with parallel_config(backend="loky", idle_worker_timeout=5, inner_max_num_threads=1):
        results = Parallel(min(cpu_count(), _MAX_PROCESSES), return_as="generator")(tasks)
    try:
        for steps in results:
            yield from steps
    finally:
        with warnings.catch_warnings():
            # joblib warns of the tasks that it cancels when the caller stops early.
            warnings.simplefilter("ignore")
            results.close()
