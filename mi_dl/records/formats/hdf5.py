"""HDF5, and MATLAB 7.3, which is built on it. Nothing outside the file is ever followed."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mi_dl.errors import RecordError
from mi_dl.records import limits
from mi_dl.records.formats.matlab import char_rows
from mi_dl.records.formats.variables import Key, Variables

# Deflate, shuffle, checksum, szip, n-bit, scale-offset and LZF. Others would load a plug-in.
_BUILT_IN_FILTERS = {1, 2, 3, 4, 5, 6, 32000}
_MAX_CHUNK_BYTES = 1 << 30
_MAX_KEPT_BYTES = 1 << 28
_MAX_TEXT = 1 << 20


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    try:
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            yield file
    except (RecordError, MemoryError, PermissionError):
        raise
    except Exception:  # h5py raises all kinds, and quotes names in them
        raise RecordError("truncated, damaged or no HDF5 file. Copy or save it again.") from None


def read_hdf5(path: Path) -> Variables:
    return _Walk(path, from_matlab=False).variables()


def read_matlab_7_3(path: Path) -> Variables:
    return _Walk(path, from_matlab=True).variables()


def _obstacle(dataset: h5py.Dataset) -> str | None:
    """Why the dataset's values must not be read."""
    settings = dataset.id.get_create_plist()
    if settings.get_external_count() or settings.get_layout() == h5py.h5d.VIRTUAL:
        return "is stored in other files, which are never opened. Save it into this one"
    filters = {settings.get_filter(index)[0] for index in range(settings.get_nfilters())}
    if foreign := filters - _BUILT_IN_FILTERS:
        return f"needs the HDF5 filter plug-in {min(foreign)}. Save it with gzip compression"
    if math.prod(dataset.chunks or ()) * dataset.dtype.itemsize > _MAX_CHUNK_BYTES:
        return "has chunks of over 1 GiB. Save it with smaller ones"
    return None


class _Dataset:
    """Opens the file for each read, so that the file is never left locked."""

    def __init__(self, path: Path, dataset: h5py.Dataset, transposed: bool) -> None:
        self._path = path
        self._reference = dataset.ref
        self._step = -1 if transposed else 1
        self._is_text = h5py.check_string_dtype(dataset.dtype) is not None
        self._chunks = dataset.chunks if dataset.compression else None
        self._kept: tuple[tuple[slice, ...], np.ndarray] | None = None
        self.shape: tuple[int, ...] = dataset.shape[:: self._step]
        self.dtype: np.dtype = dataset.dtype

    def __getitem__(self, index: tuple[int | slice, ...]) -> Any:
        index = index[:: self._step]
        region = self._region(index)
        if region is None:
            values = self._read(index)
        else:
            kept = self._kept
            if kept is None or kept[0] != region:
                kept = self._kept = (region, self._read(region))
            pairs = zip(index, region, strict=True)
            values = kept[1][tuple(i - r.start if isinstance(i, int) else i for i, r in pairs)]
        return values.T if self._step < 0 else values

    def _region(self, index: tuple[int | slice, ...]) -> tuple[slice, ...] | None:
        """The ECGs that are compressed together with the one asked for, and so come for free."""
        if not self._chunks or not any(isinstance(place, int) for place in index):
            return None
        region = tuple(
            slice(i - i % chunk, i - i % chunk + chunk) if isinstance(i, int) else slice(0, size)
            for i, chunk, size in zip(index, self._chunks, self.shape[:: self._step], strict=True)
        )
        size = math.prod(span.stop - span.start for span in region) * self.dtype.itemsize
        return region if size <= _MAX_KEPT_BYTES else None

    def _read(self, index: tuple[int | slice, ...]) -> np.ndarray:
        with _opened(self._path) as file:
            dataset = file[self._reference]
            if self._is_text:
                return np.array(dataset.asstr("utf-8", "replace")[index], str)
            return np.asarray(dataset[index])


class _Walk:
    """One look through a file, which reads names, shapes and attributes but no samples."""

    def __init__(self, path: Path, from_matlab: bool) -> None:
        self._path = path
        self._found = Variables(from_matlab=from_matlab)
        self._steps = 0

    def variables(self) -> Variables:
        with _opened(self._path) as file:
            self._visit(file, (), ())
        return self._found

    def _visit(self, node: Any, key: Key, above: tuple[Any, ...]) -> None:
        self._steps += 1
        if self._steps > limits.MAX_VARIABLES:
            raise limits.too_many_variables()
        if len(key) > limits.MAX_NESTING or node.id in above:
            return
        above = (*above, node.id)
        if isinstance(node, h5py.Group):
            self._visit_group(node, key, above)
        elif isinstance(node, h5py.Dataset):
            self._visit_dataset(node, key, above)
        if not self._found.from_matlab:
            self._add_attributes(node, key)

    def _visit_group(self, group: h5py.Group, key: Key, above: tuple[Any, ...]) -> None:
        for name in group:
            if name in ("#refs#", "#subsystem#"):
                continue
            # A soft link names something that is met anyway, or leads on to an external link.
            link = group.get(name, getlink=True)
            if isinstance(link, h5py.HardLink):
                self._visit(group[name], (*key, str(name)), above)
            elif isinstance(link, h5py.ExternalLink):
                raise RecordError(
                    "it has an external link, which is never followed. Name the linked file, or "
                    "save the arrays into this one."
                )

    def _visit_dataset(self, dataset: h5py.Dataset, key: Key, above: tuple[Any, ...]) -> None:
        # Passing over it could leave the wrong array to be read. This comes first, because even
        # asking a virtual dataset for its shape may open other files.
        if obstacle := _obstacle(dataset):
            raise RecordError(f"an array {obstacle}.")
        if dataset.shape is None:
            return
        from_matlab = self._found.from_matlab
        kind = dataset.attrs.get("MATLAB_class", b"") if from_matlab else b""
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if from_matlab and dataset.attrs.get("MATLAB_empty"):
            if kind == "char":
                self._found.arrays[key] = np.array([""])
        elif kind == "char":
            if dataset.size <= _MAX_TEXT and dataset.dtype.kind == "u":
                self._found.arrays[key] = char_rows(dataset[()].T)
        elif from_matlab and h5py.check_ref_dtype(dataset.dtype) is h5py.Reference:
            self._visit_references(dataset, key, above, is_cell=kind == "cell")
        elif from_matlab and dataset.dtype.names:
            return  # complex numbers
        elif not dataset.dtype.hasobject or h5py.check_string_dtype(dataset.dtype):
            self._found.arrays[key] = _Dataset(self._path, dataset, from_matlab)

    def _visit_references(
        self, dataset: h5py.Dataset, key: Key, above: tuple[Any, ...], is_cell: bool
    ) -> None:
        """The cells of a cell array, or one field of each element of a struct array."""
        if dataset.size > limits.MAX_VARIABLES:
            raise limits.too_many_variables()
        keys = []
        file = dataset.file
        for index, reference in enumerate(dataset[()].ravel()):
            keys.append((*key, str(index)) if is_cell else (*key[:-1], str(index), key[-1]))
            self._visit(file[reference], keys[-1], above)
        self._found.lengths[key if is_cell else key[:-1]] = len(keys)
        if is_cell:
            self._found.join_texts(key, keys)

    def _add_attributes(self, node: Any, key: Key) -> None:
        for name in node.attrs:
            with suppress(OSError, TypeError, UnicodeError):  # of a type that h5py cannot map
                value = np.asarray(node.attrs[name])
                if value.dtype.hasobject and all(isinstance(text, str) for text in value.flat):
                    value = value.astype(str)
                if not value.dtype.hasobject:
                    self._found.arrays.setdefault((*key, str(name)), value)
