"""The stored integers of one WFDB signal file."""

import struct
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mi_dl.errors import RecordError
from mi_dl.records.formats.wfdb_header import Channel

# Format -> (bits of a value, bytes it takes). The FLAC formats have no fixed size.
_FORMATS = {
    8: (32, 1),
    16: (16, 2),
    24: (24, 3),
    32: (32, 4),
    61: (16, 2),
    80: (8, 1),
    160: (16, 2),
    212: (12, 3 / 2),
    310: (10, 4 / 3),
    311: (10, 4 / 3),
    508: (8, None),
    516: (16, None),
    524: (24, None),
}
_LEVEL_4_HEAD = struct.Struct("<3I8x4s")  # type (30 is 16-bit), rows, columns and name


def missing_value(channel: Channel) -> int:
    """The integer that marks a missing sample."""
    return -(1 << _FORMATS[channel.format][0] - 1)


class SignalFile:
    """A file that holds `channels`. `frames` is how many it has; None when it is compressed."""

    def __init__(self, path: Path, channels: Sequence[Channel]) -> None:
        self.path, self.channels = path, channels
        formats = {channel.format for channel in channels}
        if len(formats) > 1 or not formats <= _FORMATS.keys():
            raise RecordError(
                f"the header gives {path.name} the format {', '.join(map(str, sorted(formats)))}. "
                f"Correct it to one of {', '.join(map(str, _FORMATS))}."
            )
        self._dtype = {16: "<i2", 61: ">i2"}.get(channels[0].format)
        self._plain = self._dtype and all(c.per_frame == 1 and not c.skew for c in channels)
        self._matrix: np.ndarray | None = None
        self.frames: int | None = None
        if self._plain and path.suffix.lower() == ".mat" and not _is_cut_matrix(path, channels):
            # The header's byte offset no longer holds once the matrix has been saved again.
            self._matrix = _signal_matrix(path, len(channels))
            self.frames = self._matrix.shape[1]
        elif size := _FORMATS[channels[0].format][1]:
            values = int(max(path.stat().st_size - channels[0].offset, 0) / size + 1e-6)
            self.frames = values // sum(channel.per_frame for channel in channels)

    def read(self, first: int, stop: int, length: int) -> Sequence[np.ndarray] | np.ndarray:
        """Read frames `first` to `stop` of the record's `length`, one array a channel."""
        if self._matrix is not None:
            return self._matrix[:, first:stop]
        if not self._plain:
            return _read_with_wfdb(self.path, self.channels, length, first, stop)
        width = len(self.channels)
        with self.path.open("rb") as stream:
            stream.seek(self.channels[0].offset + 2 * first * width)
            content = stream.read(2 * (stop - first) * width)
        return np.frombuffer(content, self._dtype).reshape(-1, width).T


def _is_cut_matrix(path: Path, channels: Sequence[Channel]) -> bool:
    """Whether it is a level 4 matrix that is cut short, but starts where the header says."""
    with path.open("rb") as stream:
        head = stream.read(_LEVEL_4_HEAD.size).ljust(_LEVEL_4_HEAD.size)
    kind, rows, columns, name = _LEVEL_4_HEAD.unpack(head)
    starts_well = (kind, rows, name, channels[0].offset) == (30, len(channels), b"val\0", len(head))
    return starts_well and path.stat().st_size < len(head) + 2 * rows * columns


def _signal_matrix(path: Path, count: int) -> np.ndarray:
    from mi_dl.records.formats.matlab import read_matlab  # most records have no need of it

    matrix = read_matlab(path).arrays.get(("val",))
    if not isinstance(matrix, np.ndarray) or matrix.ndim != 2 or count not in matrix.shape:
        raise RecordError(
            f"{path.name} has no matrix 'val' with the {count} signals that its header lists. "
            "Copy or download both again."
        )
    return matrix if len(matrix) == count else matrix.T


def _read_with_wfdb(
    path: Path, channels: Sequence[Channel], length: int, first: int, stop: int
) -> list[np.ndarray]:
    import shutil
    import tempfile

    import wfdb

    if max(channel.skew for channel in channels) > min(length, 1 << 16):
        raise RecordError(f"the header gives {path.name} an impossible skew. Correct it.")
    # wfdb fails on format 61, so it reads the bytes as format 16 and they are swapped afterwards.
    is_swapped = channels[0].format == 61
    if is_swapped:
        if any(channel.skew for channel in channels):
            raise RecordError(f"{path.name} has format 61 with skew. Save it in format 16.")
        channels = [channel._replace(format=16) for channel in channels]
    # wfdb gets a clean header of our making, so it never meets a dialect or an old file name.
    lines = [f"record {len(channels)} 1 {length}"] + [
        f"record.dat {c.format}x{c.per_frame}:{c.skew}+{c.offset} 1 0 0 {c.initial} 0 0 s{index}"
        for index, c in enumerate(channels)
    ]
    # Format 8 stores differences, which add up only from the start.
    origin = 0 if channels[0].format == 8 else first
    with tempfile.TemporaryDirectory() as folder:
        record = Path(folder, "record")
        record.with_suffix(".hea").write_text("\n".join(lines) + "\n")
        try:
            record.with_suffix(".dat").symlink_to(path.resolve())
        except OSError:  # Windows grants links to few users
            shutil.copyfile(path, record.with_suffix(".dat"))
        try:
            read = wfdb.rdrecord(str(record), origin, stop, physical=False, smooth_frames=False)
        except Exception as error:  # wfdb and its FLAC decoder raise all kinds
            raise RecordError(
                f"{path.name} cannot be decoded ({error}). Copy or download it again."
            ) from error
    rows = [row.astype("i2").byteswap() if is_swapped else row for row in read.e_d_signal]
    pairs = zip(rows, channels, strict=True)
    return [row[(first - origin) * channel.per_frame :] for row, channel in pairs]
