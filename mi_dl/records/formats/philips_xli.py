"""XLI, the lossless compression of Philips: second differences, then LZW with 10-bit codes.

sierraecg decodes it too, and the tests compare with it. It unpacks without any bound, though.
"""

import struct

import numpy as np

from mi_dl.records import limits
from mi_dl.records.formats.traces import damaged

_BLOCK = struct.Struct("<I2xh")  # the size of the codes, and the first second difference
_CODE_BITS = 10
_END = (1 << _CODE_BITS) - 1
_BIAS = 64


def decode_xli(content: bytes, count: int) -> np.ndarray:
    """The first `count` leads, as stored."""
    longest = limits.MAX_PACKED_SAMPLES // count
    rows: list[np.ndarray] = []
    position = 0
    for _ in range(count):
        if position + _BLOCK.size > len(content):
            raise damaged("Philips XML", "a lead is missing")
        size, first = _BLOCK.unpack_from(content, position)
        position += _BLOCK.size + size
        # No code stands for less than a byte, so more of them than this are never needed.
        codes = content[position - size : position][: 3 * longest + 8]
        unpacked = np.frombuffer(_expand(codes, 2 * longest), np.uint8)
        length = len(rows[0]) if rows else len(unpacked) // 2
        # All low bytes follow all high bytes, so a block that is cut short cannot be used.
        if len(unpacked) != 2 * length or not 3 <= length <= longest or position > len(content):
            raise damaged("Philips XML", "the leads are cut short or differ in length")
        high, low = unpacked.reshape(2, length).astype(np.uint16)
        rows.append(_integrate((high << 8 | low).view(np.int16).astype(np.int64), first))
    return np.array(rows, np.int32)


def _expand(content: bytes, size: int) -> bytearray:
    """Undo LZW, and stop as soon as the result exceeds `size`."""
    bits = np.unpackbits(np.frombuffer(content, np.uint8))
    groups = bits[: len(bits) - len(bits) % _CODE_BITS].reshape(-1, _CODE_BITS)
    strings = [bytes([byte]) for byte in range(256)]
    result, previous = bytearray(), b""
    for code in (groups @ (1 << np.arange(_CODE_BITS, dtype=np.uint16)[::-1])).tolist():
        if code == _END or len(result) > size:
            break
        if code > len(strings) or (code == len(strings) and not previous):
            raise damaged("Philips XML", "the compressed samples hold an unknown code")
        string = strings[code] if code < len(strings) else previous + previous[:1]
        if previous and len(strings) < _END:
            strings.append(previous + string[:1])
        result += string
        previous = string
    return result


def _integrate(words: np.ndarray, first: int) -> np.ndarray:
    """Two samples come first. Each later word is the next sample's negated second difference."""
    bends = np.concatenate([[words[1] - words[0], -first], _BIAS - words[2:-1]])
    return np.cumsum(np.append(words[0], np.cumsum(bends))).astype(np.int16)


def restore_limb_leads(rows: np.ndarray) -> None:
    """III, aVR, aVL and aVF are stored as what is left after predicting them from I and II."""
    one, two = rows[:2]
    rows[2] = two - one - rows[2]
    rows[3] = -rows[3] - (one + two) // 2
    rows[4] = (one - rows[2]) // 2 - rows[4]
    rows[5] = (two + rows[2]) // 2 - rows[5]
