"""Steps for code that runs both on NumPy's arrays and on the tensors that write record.onnx.

Such code never branches on the value of an array, takes sizes from `shape` and not from `len`,
and masks leads instead of removing them. `export.record_graph.tracing` registers the graph's own
form of each function that is `traceable`, and lists the parts of NumPy that may be used.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

import numpy as np

Result = TypeVar("Result")
Step = TypeVar("Step", bound=Callable[..., Any])
# Keeps a quotient finite.
TINY = 1e-20
# Sorts behind every measure.
FAR = 1e30


def traceable(function: Step) -> Step:
    """Lets `register` give `function` another form, by the type of its first argument.

    That is functools.singledispatch, which would take a twentieth of the checks' time.
    """
    forms: dict[type, Callable[..., Any]] = {}

    @wraps(function)
    def dispatch(*given: Any, **named: Any) -> Any:
        return forms.get(type(given[0]), function)(*given, **named)

    vars(dispatch)["forms"] = forms
    return cast(Step, dispatch)


def register(step: Callable[..., Any], kind: type, form: Callable[..., Any]) -> None:
    vars(step)["forms"][kind] = form


def cached_for_numbers(function: Step) -> Step:
    """For a function of a size, which in a graph is a tensor and no key."""
    step = traceable(function)
    register(step, int, lru_cache(maxsize=16)(function))
    return step


@traceable
def possibly(mask: Any) -> bool:
    """Whether anything may be marked, to skip what would change nothing. A graph never skips."""
    return bool(np.count_nonzero(mask) if type(mask) is np.ndarray else mask)


@traceable
def when(mask: Any, work: Callable[[], Result], otherwise: Result) -> Result:
    """An array or a tuple of them from `work`, which runs only if anything is marked."""
    return work() if (np.count_nonzero(mask) if type(mask) is np.ndarray else mask) else otherwise


@traceable
def repeat(state: Any, most: int, work: Callable[[Any], tuple[Any, Any, Sequence[Any]]]) -> Any:
    """The last results of `work(state)`, which gives: whether to go on, the next state, results."""
    for _ in range(most):
        again, state, results = work(state)
        if not again:
            break
    return results


@traceable
def remembered(mask: Any, memory: dict[bytes, Result], work: Callable[[], Result]) -> Result:
    """The result of `work`, unless `memory` holds that for the same mask."""
    if (key := mask.tobytes()) not in memory:
        memory[key] = work()
    return memory[key]


@traceable
def look_up(number: Any, count: int, answer: Callable[[int], Any]) -> Any:
    """The `answer` to one of `count` numbers. A graph holds a table of them all."""
    return answer(int(number))


@traceable
def arange(count: Any) -> np.ndarray:
    return np.arange(count)


@traceable
def contiguous(values: Any) -> np.ndarray:
    return np.ascontiguousarray(values)


@traceable
def padded(values: Any, before: Any, after: Any, fill: float = 0) -> np.ndarray:
    """As np.pad along the last axis, at a tenth of its cost."""
    length = values.shape[-1]
    result = np.empty((*values.shape[:-1], before + length + after), values.dtype)
    result[..., :before] = result[..., before + length :] = fill
    result[..., before : before + length] = values
    return result


@traceable
def group_maxima(values: Any, groups: np.ndarray) -> np.ndarray:
    """For each of `values`, none negative, the largest of its group. Groups count up from 0."""
    maxima = np.zeros(len(values) + 1, values.dtype)
    np.maximum.at(maxima, groups, values)
    return maxima[groups]


def at_least(values: np.ndarray, count: int, fill: float = 0) -> np.ndarray:
    """Filled up to `count`, since runtimes fail on empty tensors."""
    if not possibly(values.shape[0] < count):
        return values
    return padded(values, 0, np.maximum(count - values.shape[0], 0), fill)


def bounded(values: Any, low: Any, high: Any) -> np.ndarray:
    """As np.clip, which is slow on a few values."""
    return np.minimum(np.maximum(values, low), high)


def moving(combine: Callable[..., np.ndarray], values: np.ndarray, length: int) -> np.ndarray:
    """Such as np.add over every `length` neighbours of the last axis, by doubling."""
    if length == 1:
        return values
    half = length // 2
    part = moving(combine, values, half)
    both = combine(part[..., :-half], part[..., half:])
    return combine(both[..., :-1], values[..., length - 1 :]) if length % 2 else both


def blocks(rows: np.ndarray, width: Any) -> np.ndarray:
    """(rows, time) -> (rows, blocks, width), without what is left over."""
    return rows[:, : rows.shape[1] // width * width].reshape(rows.shape[0], -1, width)


def short_blocks(values: np.ndarray, width: int) -> np.ndarray:
    """(time, leads) -> (width, blocks, leads): NumPy reduces a short axis quickly only in front."""
    whole = values[: values.shape[0] // width * width].reshape(-1, width, values.shape[1])
    return contiguous(whole.transpose(1, 0, 2))


@cached_for_numbers
def _windows(count: Any, reach: int) -> np.ndarray:
    width = np.minimum(count, 2 * reach + 1)
    return bounded(arange(count) - reach, 0, count - width) + arange(width)[:, None]


def nearby(values: np.ndarray, reach: int) -> np.ndarray:
    """(count, ...) -> (width, count, ...): those around each, shifted inwards at the ends."""
    return values.take(_windows(values.shape[0], reach), axis=0)


@traceable
def ranked(values: Any, rank: Any, axis: int = 0) -> np.ndarray:
    """The value that `rank` others precede when they are sorted."""
    ordered = values.copy()
    ordered.sort(axis)
    return ordered.take(rank, axis)


def quartiles(values: np.ndarray) -> tuple[Any, Any, Any]:
    ordered, count = np.sort(values), values.shape[0]
    return ordered[count // 4], ordered[count // 2], ordered[3 * count // 4]


def median_among(values: np.ndarray, mask: np.ndarray, upper: bool = False) -> np.ndarray:
    """As `beats.median` along the last axis, of the places that `mask` marks; FAR if none."""
    ordered, count = np.sort(np.where(mask, values, FAR)), np.count_nonzero(mask)
    higher = ordered.take(count // 2, -1)
    return higher if upper else 0.5 * (ordered.take((count - 1) // 2, -1) + higher)
