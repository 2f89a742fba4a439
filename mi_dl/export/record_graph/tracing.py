"""Tensors that pass for NumPy's arrays, and the graph's form of each step that is `traceable`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mi_dl.dsp import arrays, filters
from mi_dl.export.record_graph.filters import Matrices
from mi_dl.graphs import control_flow, values
from mi_dl.graphs.values import BOOL, FLOAT, INT, Recorder, Value, where
from mi_dl.quality import gaps


class Tracer(Recorder):
    def new(self, dtype: np.dtype) -> "Traced":
        return Traced(self, super().new(dtype).name, dtype)

    def input(self, name: str) -> "Traced":
        return Traced(self, name, FLOAT)


class _Shape:
    def __init__(self, tensor: Value) -> None:
        self._tensor = tensor

    def __getitem__(self, axis: int) -> Value:
        return self._tensor.size(axis)


class Traced(Value):
    """NumPy hands every function that is called on one to `_NUMPY`."""

    __eq__ = Value.equals  # type: ignore[assignment]
    shape = property(_Shape)
    T = property(Value.transpose)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *given: Any, **named: Any) -> Any:  # type: ignore[override]
        operands = (self.recorder.value(one) for one in given)
        return _NUMPY[ufunc if method == "__call__" else getattr(ufunc, method)](*operands, **named)

    def __array_function__(self, function: Any, types: Any, given: Any, named: Any) -> Any:
        return _NUMPY[function](*given, **named)

    def __getitem__(self, index: Any) -> Value:
        if isinstance(index, Value) and index.dtype == BOOL:
            return self.compress(index)
        if isinstance(index, tuple) and index[0] is ...:
            start, stop = index[1].start or 0, index[1].stop or np.iinfo(INT).max
            return self.op("Slice", [start], [stop], [-1])
        return super().__getitem__(index)

    def astype(self, dtype: Any) -> Value:
        return super().astype(INT if dtype is int else FLOAT if dtype is float else dtype)

    def argmax(self, axis: int = -1) -> Value:
        # onnxruntime 1.17 has none for whole numbers.
        return Value.argmax(self.astype(FLOAT), axis)

    def take(self, indices: Any, axis: int = 0, mode: str = "raise") -> Value:
        if mode == "clip":
            indices = indices.clip(0, self.size(axis) - 1)
        return super().take(indices, axis)


def _known_extreme(kind: str, otherwise: float) -> Callable[..., Value]:
    return lambda x, axis: where(x.op("IsNaN", dtype=BOOL), otherwise, x).reduce(kind, axis)


_NUMPY: dict[Any, Callable[..., Any]] = {
    np.add: Value.__add__,
    np.subtract: Value.__sub__,
    np.multiply: Value.__mul__,
    np.divide: Value.__truediv__,
    np.matmul: Value.__matmul__,
    np.bitwise_and: Value.__and__,
    np.bitwise_or: Value.__or__,
    np.equal: Value.equals,
    np.minimum: values.minimum,
    np.maximum: values.maximum,
    np.abs: Value.__abs__,
    np.sqrt: Value.sqrt,
    np.square: Value.square,
    np.rint: lambda x: x.op("Round"),
    np.cos: lambda x: x.op("Cos"),
    np.arcsin: lambda x: x.op("Asin"),
    np.isnan: lambda x: x.op("IsNaN", dtype=BOOL),
    np.fmax.reduce: _known_extreme("Max", -arrays.FAR),
    np.fmin.reduce: _known_extreme("Min", arrays.FAR),
    np.vecdot: lambda x, y, axis=-1: (x * y).sum(axis),
    np.any: Value.any,
    np.count_nonzero: lambda x: x.astype(FLOAT).sum().astype(INT),  # five times as fast as of INT
    np.flatnonzero: Value.nonzero,
    np.sort: lambda x, axis=-1: x.lowest(x.size(axis), axis),
    np.where: where,
    np.concatenate: values.concatenate,
}


def _when(mask: Traced, work: Callable[[], Any], otherwise: Any) -> Any:
    if isinstance(otherwise, tuple):
        return tuple(control_flow.choose(mask.any(), work, otherwise))
    return control_flow.choose(mask.any(), lambda: [work()], [otherwise])[0]


def _look_up(number: Traced, count: int, answer: Callable[[int], Any]) -> Value:
    table = np.array([answer(one) for one in range(count)])
    return number.recorder.value(table).take(number.astype(INT))


def _group_maxima(own: Traced, groups: Value) -> Value:
    return (0 * own).pad(0, 1).op("ScatterElements", groups, own, reduction="max").take(groups)


def _ranked(own: Traced, rank: Any, axis: int = 0) -> Value:
    return own.lowest(rank + 1, axis, ordered=False).max(axis)


def _bridge(signal: Traced) -> Value:
    missing = signal.op("IsNaN", dtype=BOOL)
    time, samples = signal.size(), where(missing, 0.0, signal).reshape(-1)
    known = (~missing).reshape(-1)
    # The rows are searched as one line, with a place before and behind it that is in no row.
    places = known.pad(1, 1, True).nonzero() - 1
    own, rank = values.arange(known.size()), known.cumsum()
    left, right = places.take(rank), places.take(rank + 1)
    start = own - own % time
    has_left, has_right = left >= start, right < start + time
    first, last = samples.take_clipped(left), samples.take_clipped(right)
    first = where(has_left, first, last * has_right)
    last = where(has_right, last, first)
    return (first + (last - first) * ((own - left) / (right - left))).reshape(-1, time)


_FORMS: dict[Callable[..., Any], Callable[..., Any]] = {
    arrays.possibly: lambda mask: True,
    arrays.when: _when,
    arrays.repeat: lambda state, most, work: control_flow.repeat(most, state, work),
    arrays.remembered: lambda mask, memory, work: work(),
    arrays.look_up: _look_up,
    arrays.arange: values.arange,
    arrays.contiguous: lambda own: own,
    arrays.padded: Value.pad,
    arrays.group_maxima: _group_maxima,
    arrays.ranked: _ranked,
    filters.spectrum_of: Matrices,
    gaps.bridge: _bridge,
}
for step, form in _FORMS.items():
    arrays.register(step, Traced, form)
