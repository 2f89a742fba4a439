"""Bare matrices, in either orientation: NumPy files, and MATLAB files without a header."""

import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from mi_dl.errors import RecordError
from mi_dl.records.limits import MAX_CHANNELS
from mi_dl.records.read_options import ReadOptions
from mi_dl.records.record import Record

_RATE_NAMES = ("fs", "sfreq", "srate", "samplingrate", "samplerate", "samplingfrequency")
_LEAD_NAMES = ("leads", "leadnames", "labels", "channels", "channelnames", "signame")
_UNIT_NAMES = ("units", "unit")


def read_npy(path: Path, options: ReadOptions) -> Record:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about headers that Python 2 wrote
            # Mapping never unpickles, and fails if the header claims more than the file holds.
            array = np.lib.format.open_memmap(path, mode="r")
    except PermissionError:
        raise
    except Exception as error:  # NumPy's header parser raises all kinds
        raise RecordError(
            "truncated, damaged or not an array of plain numbers (pickled objects are never "
            "loaded). Save the signal again with numpy.save."
        ) from error
    if array.dtype.names and array.ndim == 1:
        fields = [name for name in array.dtype.names if _is_numeric(array.dtype[name])]
        return _read_channels([array[name] for name in fields], fields, [], None, options)
    return _read_channels(_channels(array), [], [], None, options)


def read_workspace(variables: Mapping[str, np.ndarray], options: ReadOptions) -> Record:
    """Read the one matrix among `variables`, with the rate, names and units saved beside it."""
    long = {
        name: value
        for name, value in variables.items()
        if _is_numeric(value.dtype) and value.size > MAX_CHANNELS
    }
    # A vector beside a matrix is its time axis, or another channel that is no lead.
    matrices = {name: value for name, value in long.items() if value.squeeze().ndim > 1} or long
    if len(matrices) != 1:
        raise RecordError(
            f"one matrix of samples is expected, and it has {', '.join(matrices) or 'none'}. "
            "Save the signal as a plain matrix in a file of its own."
        )
    by_name = {name.lower().replace("_", ""): value for name, value in variables.items()}

    def texts(names: tuple[str, ...]) -> list[str]:
        found = (by_name[name] for name in names if name in by_name)
        return next((value.tolist() for value in found if value.dtype.kind == "U"), [])

    rates = (by_name[name] for name in _RATE_NAMES if name in by_name)
    fs = next((float(r.item()) for r in rates if r.size == 1 and _is_numeric(r.dtype)), None)
    channels = _channels(*matrices.values())
    return _read_channels(channels, texts(_LEAD_NAMES), texts(_UNIT_NAMES), fs, options)


def _is_numeric(dtype: np.dtype) -> bool:
    return dtype.kind in "iuf"


def _channels(array: np.ndarray) -> list[np.ndarray]:
    matrix = np.atleast_2d(array.squeeze())
    if (
        not _is_numeric(matrix.dtype)
        or matrix.ndim > 2
        or not 0 < min(matrix.shape) <= MAX_CHANNELS
    ):
        raise RecordError(
            f"an array of {array.dtype} with shape {array.shape} is not one recording. Save real "
            "numbers as (leads, time) or (time, leads)."
        )
    return list(matrix if matrix.shape[0] <= matrix.shape[1] else matrix.T)


def _read_channels(
    channels: list[np.ndarray],
    labels: list[str],
    units: list[str],
    fs: float | None,
    options: ReadOptions,
) -> Record:
    labels = labels or [""] * len(channels)
    units = units if len(units) > 1 else (units or [""]) * len(channels)
    if not len(labels) == len(units) == len(channels):
        raise RecordError(
            f"the file's lead names or units do not fit its {len(channels)} channels. Correct them."
        )
    if fs is None and options.fs is None and options.leads is None and not any(labels):
        raise RecordError(
            "a bare array states neither its sampling rate nor its leads. Pass --fs (Hz), and name "
            f"its {len(channels)} channels with --leads, such as --leads I,II,V1. If it came with "
            "a .hea or .info file, put that beside it instead."
        )
    columns = options.columns(labels, units)
    fs = options.rate(fs)
    first, stop = options.window(len(columns), len(channels[0]), fs)
    signal = np.empty((len(columns), stop - first), np.float32)
    for row, index in zip(signal, columns.values(), strict=True):
        row[:] = channels[index][first:stop]
    return options.record(signal, list(columns), [units[i] for i in columns.values()], fs)
