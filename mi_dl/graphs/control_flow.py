"""If and Loop, whose bodies are Python functions of Values."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mi_dl.graphs.values import BOOL, INT, Value


def choose(
    condition: Value, work: Callable[[], Sequence[Any]], otherwise: Sequence[Any]
) -> list[Value]:
    """The results of `work`, which runs only if `condition` holds."""
    recorder = condition.recorder
    then, dtypes = recorder.subgraph([], work)
    skipped, _ = recorder.subgraph([], lambda: otherwise)
    return recorder.emit("If", [condition], dtypes, then_branch=then, else_branch=skipped)


def loop(
    most: int | Value,
    start: Sequence[Value],
    work: Callable[[Value, list[Value]], Sequence[Value]],
    rank: int | None = None,
) -> list[Value]:
    """The last state, and any further results, of at most `most` turns of `work(turn, state)`.

    `work` gives whether to go on, the next state, and then the further results. `rank` is the
    number of axes of each part of the state, without which OpenVINO cannot convolve it.
    """
    recorder = start[0].recorder
    turn, state = recorder.new(INT), [recorder.new(value.dtype) for value in start]
    shape = None if rank is None else [None] * rank
    inputs = [turn.info([]), recorder.new(BOOL).info([]), *(value.info(shape) for value in state)]
    body, (_, *dtypes) = recorder.subgraph(inputs, lambda: work(turn, state))
    # Results may change their shape, so they are carried like state that is never read.
    unset = [np.zeros(1, dtype) for dtype in dtypes[len(start) :]]
    body.input.extend(recorder.new(result.dtype).info() for result in unset)
    return recorder.emit("Loop", [most, True, *start, *unset], dtypes, body=body)


def repeat(
    most: int, state: Value, work: Callable[[Value], tuple[Value, Value, Sequence[Value]]]
) -> list[Value]:
    """The last results of `work(state)`, which gives: whether to go on, the next state, results."""

    def turn(_: Value, current: list[Value]) -> list[Value]:
        again, following, results = work(*current)
        return [again, following, *results]

    return loop(most, [state], turn)[1:]
