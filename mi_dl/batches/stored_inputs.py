"""A stage's inputs, read from the cache or from a copy on the GPU."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mi_dl.batches.batch import to_device
from mi_dl.batches.cache import Rows

# Of a GPU's free memory. The rest is for the network.
_SHARE_FOR_INPUTS = 0.4
_ROWS_AT_ONCE = 1024


class Inputs(NamedTuple):
    """The `values` of some rows, and the (rows, covariates) of their records."""

    values: np.ndarray
    covariates: np.ndarray


def take_columns(values: np.ndarray, columns: list[int] | None) -> np.ndarray:
    return values if columns is None else np.ascontiguousarray(values[:, columns])


def room_on(device: torch.device) -> float:
    """How many bytes a device may keep. A CPU or an Apple GPU shares the cache's memory."""
    return _SHARE_FOR_INPUTS * torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else 0


class StoredInputs:
    """The rows of the cohort's cache, followed by those of any injured copies.

    `columns` are the features that are taken; None for all, and for tensors.
    """

    def __init__(self, caches: Sequence[Rows], columns: list[int] | None = None) -> None:
        self._caches = caches
        self._columns = columns
        self.shape = self.read(np.zeros(1, int)).shape[1:]
        self.on_device: Tensor | None = None

    def read(self, rows: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        real, *injured = (cache.values for cache in self._caches)
        # With "clip", NumPy writes straight into `out`. The clipped rows are the injured ones.
        values = real.take(rows, 0, out if self._columns is None else None, "clip")
        if injured:
            simulated = rows >= len(real)
            values[simulated] = injured[0][rows[simulated] - len(real)]
        if out is None or self._columns is None:
            return take_columns(values, self._columns)
        return values.take(self._columns, 1, out, "clip")

    def keep_on(self, device: torch.device) -> None:
        """Copy every sample to the device, if they fit there."""
        rows = np.arange(sum(len(cache.values) for cache in self._caches))
        if self.on_device is not None or 4 * len(rows) * np.prod(self.shape) > room_on(device):
            return
        kept = torch.empty((len(rows), *self.shape), dtype=torch.float32, device=device)
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            part = slice(start, start + _ROWS_AT_ONCE)
            kept[part] = torch.from_numpy(self.read(rows[part])).to(device)
        self.on_device = kept

    def release(self) -> None:
        self.on_device = None

    def take(self, rows: np.ndarray) -> Tensor:
        if self.on_device is None:
            return torch.from_numpy(self.read(rows))
        return self.on_device[to_device(torch.from_numpy(rows), self.on_device.device)]
