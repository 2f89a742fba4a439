"""Tensors that write ONNX nodes as they are used, with NumPy's operators and method names."""

from collections.abc import Callable, Collection, Sequence
from itertools import count
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

FLOAT, INT, BOOL = np.dtype(np.float32), np.dtype(np.int64), np.dtype(bool)
DOUBLE = np.dtype(np.float64)
_END = np.iinfo(np.int64).max


class Recorder:
    """Collects the nodes of one graph, and the constants that its subgraphs share."""

    def __init__(self, prefix: str) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []
        self._names = (f"{prefix}/{number}" for number in count())
        self._known: dict[tuple[Any, ...], Value] = {}

    def new(self, dtype: np.dtype) -> "Value":
        return Value(self, next(self._names), dtype)

    def input(self, name: str) -> "Value":
        """A float32 tensor that the graph is given, or that an included graph computes."""
        return Value(self, name, FLOAT)

    def include(self, graph: onnx.GraphProto, given: Collection[str] = ()) -> None:
        """Take over a finished graph. Its tensors keep their names, by which they are joined.

        `given` names those that it is handed from now on, instead of computing them.
        """
        self.nodes.extend(node for node in graph.node if set(node.output).isdisjoint(given))
        self.constants.extend(graph.initializer)

    def value(self, given: Any, dtype: np.dtype | None = None) -> "Value":
        """A number or an array as a constant, or a Value, in `dtype` or else its own kind."""
        if isinstance(given, Value):
            return given if dtype is None else given.astype(dtype)
        array = np.asarray(given, _kind(given) if dtype is None else dtype)
        key = array.dtype, array.shape, array.tobytes()
        if key not in self._known:
            self._known[key] = self.new(array.dtype)
            self.constants.append(numpy_helper.from_array(array, self._known[key].name))
        return self._known[key]

    def emit(
        self, kind: str, inputs: Sequence[Any], dtypes: Sequence[np.dtype], **attributes: Any
    ) -> list["Value"]:
        names = [self.value(given).name for given in inputs]
        outputs = [self.new(dtype) for dtype in dtypes]
        self.nodes.append(helper.make_node(kind, names, [o.name for o in outputs], **attributes))
        return outputs

    def subgraph(
        self, inputs: Sequence[onnx.ValueInfoProto], work: Callable[[], Sequence[Any]]
    ) -> tuple[onnx.GraphProto, list[np.dtype]]:
        outer, self.nodes = self.nodes, []
        # A subgraph may read what is outside it, but must make its own outputs.
        outputs = [self.value(result).op("Identity") for result in work()]
        own, self.nodes = self.nodes, outer
        graph = helper.make_graph(own, next(self._names), inputs, [o.info() for o in outputs])
        return graph, [output.dtype for output in outputs]

    def finish(
        self,
        inputs: Sequence[onnx.ValueInfoProto],
        outputs: Sequence[onnx.ValueInfoProto],
        unlisted: Sequence["Value"] = (),
    ) -> onnx.GraphProto:
        """With only what the outputs need, and the `unlisted` values."""
        graph = helper.make_graph(self.nodes, next(self._names), inputs, outputs)
        used = prune(graph, [value.name for value in unlisted])
        graph.initializer.extend(tensor for tensor in self.constants if tensor.name in used)
        return graph


def prune(graph: onnx.GraphProto, kept: Sequence[str] = ()) -> set[str]:
    """Remove the nodes that no output needs, and return the names that the others read."""
    used = {*kept, *(output.name for output in graph.output)}
    for place in reversed(range(len(graph.node))):
        node = graph.node[place]
        if used.isdisjoint(node.output):
            del graph.node[place]
        else:
            used.update(node.input, *(prune(a.g) for a in node.attribute if a.HasField("g")))
    return used


def _kind(given: Any) -> np.dtype:
    """Only a Value can ask for float64: numbers and arrays follow what they are used with."""
    if isinstance(given, Value) and given.dtype == DOUBLE:
        return DOUBLE
    dtype = given.dtype if isinstance(given, Value) else np.asarray(given).dtype
    kinds: dict[str, np.dtype] = {"f": FLOAT, "i": INT, "b": BOOL}
    return kinds[dtype.kind]


def _alike(*given: Any, least: np.dtype = BOOL) -> list["Value"]:
    recorder = next(one.recorder for one in given if isinstance(one, Value))
    dtype = max([least, *map(_kind, given)], key=[BOOL, INT, FLOAT, DOUBLE].index)
    return [recorder.value(one, dtype) for one in given]


def _binary(
    kind: str, least: np.dtype = INT, result: np.dtype | None = None, swap: bool = False
) -> Callable[[Any, Any], "Value"]:
    def apply(own: Any, other: Any) -> "Value":
        first, second = _alike(*((other, own) if swap else (own, other)), least=least)
        return first.op(kind, second, dtype=result)

    return apply


class Value:
    """`//` and `%` are for whole numbers that are not negative."""

    __array_ufunc__ = None  # so that `array * value` comes here too

    def __init__(self, recorder: Recorder, name: str, dtype: np.dtype) -> None:
        self.recorder = recorder
        self.name = name
        self.dtype = dtype

    __add__ = __radd__ = _binary("Add")
    __mul__ = __rmul__ = _binary("Mul")
    __sub__ = _binary("Sub")
    __rsub__ = _binary("Sub", swap=True)
    __truediv__ = _binary("Div", FLOAT)
    __rtruediv__ = _binary("Div", FLOAT, swap=True)
    __floordiv__ = _binary("Div")
    __mod__ = _binary("Mod")
    __matmul__ = _binary("MatMul", FLOAT)
    __rmatmul__ = _binary("MatMul", FLOAT, swap=True)
    __and__ = __rand__ = _binary("And", BOOL)
    __or__ = __ror__ = _binary("Or", BOOL)
    __lt__ = _binary("Less", result=BOOL)
    __le__ = _binary("LessOrEqual", result=BOOL)
    __gt__ = _binary("Greater", result=BOOL)
    __ge__ = _binary("GreaterOrEqual", result=BOOL)
    equals = _binary("Equal", result=BOOL)

    def __invert__(self) -> "Value":
        return self.op("Not")

    def __neg__(self) -> "Value":
        return self.op("Neg")

    def __abs__(self) -> "Value":
        return self.op("Abs")

    def __bool__(self) -> bool:
        raise TypeError("A graph's value is not known yet. Use &, |, where or choose.")

    def __getitem__(self, index: Any) -> "Value":
        """Slices and None, or else one index for `take`."""
        parts = index if isinstance(index, tuple) else (index,)
        result = self
        for axis, part in enumerate(parts):
            if part is None:
                result = result.op("Unsqueeze", [axis])
            elif not isinstance(part, slice):
                return result.take(part, axis)
            elif any(end is not None for end in (part.start, part.stop, part.step)):
                start = self._sizes([0 if part.start is None else part.start])
                stop = self._sizes([_END if part.stop is None else part.stop])
                result = result.op("Slice", start, stop, [axis], [part.step or 1])
        return result

    def _sizes(self, sizes: Sequence[Any]) -> Any:
        if not any(isinstance(size, Value) for size in sizes):
            return list(sizes)
        return concatenate([size[None] if isinstance(size, Value) else [size] for size in sizes])

    def info(self, shape: Sequence[int | str | None] | None = None) -> onnx.ValueInfoProto:
        dtype = helper.np_dtype_to_tensor_dtype(self.dtype)
        return helper.make_tensor_value_info(self.name, dtype, shape)

    def named(self, name: str) -> "Value":
        self.recorder.nodes.append(helper.make_node("Identity", [self.name], [name]))
        return Value(self.recorder, name, self.dtype)

    def op(self, kind: str, *inputs: Any, dtype: np.dtype | None = None, **named: Any) -> "Value":
        dtypes = [self.dtype if dtype is None else dtype]
        return self.recorder.emit(kind, [self, *inputs], dtypes, **named)[0]

    def astype(self, dtype: np.dtype) -> "Value":
        if dtype == self.dtype:
            return self
        return self.op("Cast", dtype=dtype, to=helper.np_dtype_to_tensor_dtype(dtype))

    def size(self, axis: int = -1) -> "Value":
        return self.op("Shape", dtype=INT).take(axis)

    def reshape(self, *sizes: Any) -> "Value":
        """0 keeps the size of that axis."""
        return self.op("Reshape", self._sizes(sizes))

    def transpose(self, *axes: int) -> "Value":
        return self.op("Transpose", perm=axes or (1, 0))

    def take(self, indices: Any, axis: int = 0) -> "Value":
        return self.op("Gather", indices, axis=axis)

    def take_clipped(self, indices: "Value", axis: int = 0) -> "Value":
        return self.take(indices.clip(0, self.size(axis) - 1), axis)

    def take_along(self, indices: "Value", axis: int = -1) -> "Value":
        return self.op("GatherElements", indices, axis=axis)

    def compress(self, mask: "Value", axis: int = 0) -> "Value":
        return self.op("Compress", mask, axis=axis)

    def nonzero(self) -> "Value":
        return self.op("NonZero", dtype=INT)[0]

    def pad(self, before: Any, after: Any, fill: Any = 0) -> "Value":
        """Along the last axis."""
        widths = self._sizes([before, after])
        return self.op("Pad", widths, self.recorder.value(fill, self.dtype), [-1])

    def clip(self, low: Any, high: Any) -> "Value":
        return minimum(maximum(self, low), high)

    def rint(self) -> "Value":
        return self.op("Round").astype(INT)

    def sqrt(self) -> "Value":
        return self.op("Sqrt")

    def square(self) -> "Value":
        return self * self

    def reduce(self, kind: str, axis: int | None, keepdims: bool = False) -> "Value":
        axes = [] if axis is None else [[axis]]
        return self._countable().op(f"Reduce{kind}", *axes, keepdims=int(keepdims))

    def _countable(self) -> "Value":
        return self.astype(INT) if self.dtype == BOOL else self

    def sum(self, axis: int | None = None) -> "Value":
        return self.reduce("Sum", axis)

    def mean(self, axis: int | None = None) -> "Value":
        return self.astype(FLOAT).reduce("Mean", axis)

    def max(self, axis: int | None = None) -> "Value":
        return self.reduce("Max", axis)

    def min(self, axis: int | None = None) -> "Value":
        return self.reduce("Min", axis)

    def any(self, axis: int | None = None) -> "Value":
        return self.astype(FLOAT).max(axis).astype(BOOL)

    def all(self, axis: int | None = None) -> "Value":
        return self.astype(FLOAT).min(axis).astype(BOOL)

    def argmax(self, axis: int = -1) -> "Value":
        return self.op("ArgMax", dtype=INT, axis=axis, keepdims=0)

    def cumsum(self, axis: int = -1) -> "Value":
        return self._countable().op("CumSum", axis)

    def lowest(self, how_many: Any, axis: int = -1, ordered: bool = True) -> "Value":
        inputs = [self, self._sizes([how_many])]
        options = {"axis": axis, "largest": 0, "sorted": int(ordered)}
        return self.recorder.emit("TopK", inputs, [self.dtype, INT], **options)[0]

    def top_places(self, how_many: int, largest: bool = True) -> "Value":
        """Along the last axis. Of equal values, the first comes first."""
        inputs = [self, [how_many]]
        return self.recorder.emit("TopK", inputs, [self.dtype, INT], largest=int(largest))[1]


minimum, maximum = _binary("Min"), _binary("Max")


def arange(stop: Value, start: Any = 0) -> Value:
    return stop.recorder.value(start).op("Range", stop, 1)


def concatenate(parts: Sequence[Any], axis: int = 0) -> Value:
    first, *rest = _alike(*parts)
    return first.op("Concat", *rest, axis=axis)


def where(condition: Value, chosen: Any, other: Any) -> Value:
    _, chosen, other = _alike(condition.recorder.value(False), chosen, other)
    if chosen.dtype == BOOL:  # onnxruntime's Where does not take these
        return (condition & chosen) | (~condition & other)
    return condition.op("Where", chosen, other, dtype=chosen.dtype)
