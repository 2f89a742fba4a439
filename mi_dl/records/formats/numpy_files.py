""".npy and .npz. Arrays are mapped rather than loaded, and nothing is ever unpickled."""

import math
import mmap
import shutil
import struct
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import IO, Any, cast

import numpy as np

from mi_dl.errors import RecordError
from mi_dl.records import limits
from mi_dl.records.formats.variables import Variables

_IN_MEMORY_BYTES = 1 << 22


@contextmanager
def _own_errors() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about headers that Python 2 wrote
            yield
    except (RecordError, MemoryError, PermissionError):
        raise
    except Exception:  # zipfile and NumPy's header parser raise all kinds
        raise RecordError(
            "truncated, damaged or not an array of plain numbers (pickled objects are never "
            "loaded). Save the signal again with numpy.save."
        ) from None


def read_npy(path: Path) -> Variables:
    with _own_errors():
        # Mapping fails if the header claims more than the file holds.
        return Variables({(): np.lib.format.open_memmap(path, mode="r")}, is_mapped=True)


class _MappedFile(mmap.mmap):
    @classmethod
    def of(cls, path: Path) -> IO[bytes]:
        with path.open("rb") as stream:
            return cast(IO[bytes], cls(stream.fileno(), 0, access=mmap.ACCESS_READ))

    def seekable(self) -> bool:
        return True


def read_npz(path: Path) -> Variables:
    variables = Variables()
    with _own_errors():
        # It reads through a map, which leaves no open file behind and which processes can share.
        archive = zipfile.ZipFile(_MappedFile.of(path))
        variables.is_mapped = not any(info.compress_type for info in archive.infolist())
        for info in archive.infolist():
            if info.filename.endswith(".npy"):
                member = _Member(path, archive, info)
                if not member.dtype.hasobject:
                    variables.arrays[tuple(info.filename[:-4].split("/"))] = member
    return variables


class _Member:
    """An array in an archive. A large packed one is unpacked once, into a temporary file."""

    def __init__(self, path: Path, archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> None:
        self._path = path
        self._archive = archive
        self._info = info
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise RecordError("the archive is not packed as NumPy does it. Save it with savez.")
        with archive.open(info) as stream:
            if np.lib.format.read_magic(stream) == (1, 0):
                header = np.lib.format.read_array_header_1_0(stream)
            else:
                header = np.lib.format.read_array_header_2_0(stream)
            self._offset = stream.tell()
        self.shape, self._is_fortran, self.dtype = header
        size = self._offset + math.prod(self.shape) * self.dtype.itemsize
        if not self.dtype.hasobject and (size != info.file_size or min(self.shape, default=0) < 0):
            raise ValueError("the header does not fit the content")

    def __getitem__(self, index: Any) -> Any:
        with _own_errors():
            if self._info.file_size <= _IN_MEMORY_BYTES:
                return self._shaped(np.frombuffer(self._archive.read(self._info), np.uint8))[index]
            return self._mapped[index]

    def _shaped(self, content: np.ndarray) -> np.ndarray:
        values = content[self._offset : self._info.file_size].view(self.dtype)
        return values.reshape(self.shape, order="F" if self._is_fortran else "C")

    @cached_property
    def _mapped(self) -> np.ndarray:
        info = self._info
        if info.compress_type == zipfile.ZIP_STORED:
            content = np.memmap(self._path, np.uint8, "r", offset=info.header_offset)
            return self._shaped(content[30 + sum(struct.unpack("<2H", content[26:30].data)) :])
        packed = min(info.compress_size, self._path.stat().st_size)
        if info.file_size > min(limits.MAX_ARCHIVE_BYTES, limits.MAX_PACKING * packed):
            raise RecordError(
                f"an array unpacks to {info.file_size / 1e6:,.0f} MB, which is too large. Save it "
                "uncompressed, then select a time window with --start and --duration."
            )
        try:
            with tempfile.TemporaryFile() as unpacked, self._archive.open(info) as stream:
                shutil.copyfileobj(stream, unpacked)
                unpacked.flush()
                return self._shaped(np.memmap(unpacked, np.uint8, "r"))
        except OSError as error:
            raise RecordError(
                f"an array cannot be unpacked ({error.strerror}). Make room in the temporary "
                "folder, or save it uncompressed."
            ) from None
