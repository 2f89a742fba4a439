"""Find where Python reads a value from the device, and so waits for all its work so far."""

import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

_READS = {
    *("item", "tolist", "numpy", "cpu", "nonzero", "unique", "masked_select", "equal", "allclose"),
    *("__bool__", "__float__", "__int__", "__index__", "__array__", "__format__", "__repr__"),
}
_MARK = "_mi_dl_from_device"


def _tensors(values: Any) -> list[Tensor]:
    if isinstance(values, list | tuple):
        return [tensor for value in values for tensor in _tensors(value)]
    return [values] if isinstance(values, Tensor) else []


def _on_device(tensor: Tensor) -> bool:
    return not tensor.is_cpu or isinstance(tensor, nn.Parameter) or hasattr(tensor, _MARK)


class DeviceReads(TorchFunctionMode):
    """Notes the place of each read in `places`.

    On a CPU, whatever is computed from a parameter or a marked tensor stands for a device's value.
    """

    def __init__(self) -> None:
        super().__init__()
        self.places: list[str] = []

    def mark(self, tensors: Sequence[Any]) -> None:
        for tensor in _tensors(tensors):
            setattr(tensor, _MARK, True)

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **kwargs or {})
        given = _tensors([args, list((kwargs or {}).values())])
        if not any(map(_on_device, given)):
            return result
        name = getattr(func, "__name__", "")
        masked = name == "__getitem__" and any(one.dtype == torch.bool for one in given[1:])
        to_cpu = name == "to" and not given[0].is_cpu and result.is_cpu
        if name in _READS or masked or to_cpu:
            caller = traceback.extract_stack(limit=2)[0]
            self.places.append(f"{name} in {Path(caller.filename).name}, line {caller.lineno}")
        elif not (name == "__get__" and any(result is one for one in given)):
            self.mark([result])
        return result
