"""The .info file that the PhysioBank ATM exports beside a .mat file."""

import re
from pathlib import Path

from mi_dl.errors import RecordError
from mi_dl.records.encoding import read_small_text
from mi_dl.records.formats.wfdb_header import Channel, Header, finite_number

_SHAPE = re.compile(r"val has (\d{1,3}) rows? \(signals?\) and (\d{1,12}) col")
_RATE = re.compile(r"Sampling frequency: *(\S+) *Hz")
_MATRIX_START = 24  # bytes, as the ATM writes it


def read_info(path: Path) -> Header:
    """Describe the export as the WFDB header would."""
    text = read_small_text(path)
    shape, rate = _SHAPE.search(text), _RATE.search(text)
    channels: list[Channel] = []
    try:
        for line in text.splitlines():
            words = line.split()
            if len(words) >= 5 and words[0] == str(len(channels) + 1):
                gain, base = map(finite_number, words[-3:-1])
                label = " ".join(words[1:-3])
                file = f"{path.stem}.mat"
                channels.append(Channel(file, gain, base, words[-1], label, offset=_MATRIX_START))
        if not rate or not channels or (shape and int(shape[1]) != len(channels)):
            raise ValueError("the sampling frequency or a row of the table is missing")
        length = int(shape[2]) if shape else None
        return Header(path, path.stem, finite_number(rate[1]), length, tuple(channels))
    except ValueError as error:
        raise RecordError(
            f"{path.name} does not describe a PhysioBank ATM export ({error}). Download it again."
        ) from None
