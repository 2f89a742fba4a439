"""Hand batches from a DataLoader's workers to the loop in shared memory that is used again.

Left to itself, torch maps new memory for every tensor of every batch. Faulting that in takes a
worker three times as long as reading the batch, and longer than a GPU's step.
"""

import multiprocessing
import os
import shutil
import weakref
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.context import BaseContext
from typing import Any

import numpy as np
import torch

from mi_dl.batches.batch import Batch

_BY_KEY: "weakref.WeakValueDictionary[bytes, SharedBuffers]" = weakref.WeakValueDictionary()


def free_shared_bytes() -> int:
    """Docker gives a container only 64 MB, unless told otherwise."""
    with suppress(OSError):
        return shutil.disk_usage("/dev/shm").free
    return 0


class SharedBuffers:
    """`shape` is (buffers, rows, ...). One is free again when nothing refers to its batch."""

    def __init__(self, shape: tuple[int, ...], context: BaseContext | None) -> None:
        self._memory = torch.empty(shape, dtype=torch.float32).share_memory_()
        self._taken = (context or multiprocessing.get_context()).Array("b", shape[0])
        self._key = os.urandom(16)
        _BY_KEY[self._key] = self

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        _BY_KEY[self._key] = self

    def claim(self, rows: int) -> int | None:
        """None if the loop holds on to them all. The batch then takes torch's own way."""
        with self._taken.get_lock():
            taken = self._taken.get_obj()
            number = next((number for number, one in enumerate(taken) if not one), None)
            if number is None or rows > self._memory.shape[1]:
                return None
            taken[number] = 1
            return number

    def array(self, number: int, rows: int) -> np.ndarray:
        return self._memory[number, :rows].numpy()

    def parcel(self, number: int, batch: Batch) -> "_Parcel":
        """In a worker: all of the batch that is not in the buffer, as arrays, which pickle fast."""
        size, fields = len(batch.inputs), dict(vars(batch))
        buffer, inputs = self._memory[number, :size], fields.pop("inputs")
        if inputs.data_ptr() != buffer.data_ptr():  # they were augmented here
            buffer.copy_(inputs)
        rows = size if fields.pop("single_beats") is None else 2 * size
        plain = {name: v.numpy() if torch.is_tensor(v) else v for name, v in fields.items()}
        return _Parcel((self._key, number, size, rows, plain))

    def _release(self, number: int, process: int) -> None:
        if os.getpid() == process:  # and not a later worker, which was forked with the batch
            self._taken.get_obj()[number] = 0


@dataclass(frozen=True)
class _Parcel:
    """Comes out of the workers' queue as a Batch."""

    content: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, self.content


def _unpack(key: bytes, number: int, size: int, rows: int, plain: dict[str, Any]) -> Batch:
    buffers = _BY_KEY[key]
    array = buffers.array(number, rows)
    # Every tensor that shares this memory keeps `array` alive.
    weakref.finalize(array, buffers._release, number, os.getpid())
    inputs = torch.from_numpy(array)
    fields: dict[str, Any] = {
        name: torch.from_numpy(value) if isinstance(value, np.ndarray) else value
        for name, value in plain.items()
    }
    return Batch(inputs[:size], single_beats=inputs[size:] if rows > size else None, **fields)
