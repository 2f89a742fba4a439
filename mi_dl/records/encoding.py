"""From bytes to text, whichever way it was saved."""

import codecs
from pathlib import Path

from mi_dl.errors import RecordError
from mi_dl.records.limits import MAX_HEADER_BYTES

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
LEGACY_ENCODING = "cp1252"
# Words of a watch's titles, by which the code pages of Japanese and Chinese Windows are known.
_TELLING_WORDS = {
    "cp932": ("リード", "単位", "誘導"),
    "gbk": ("导联", "单位"),
    "cp950": ("導程", "單位"),
}


def detect_encoding(head: bytes) -> str:
    """Name the encoding of a file that starts with `head`.

    Western code pages cannot be told apart, but they agree on digits and lead names.
    """
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if 4 * head[1:400:2].count(0) > len(head[:400]):
        return "utf-16-le"
    if 4 * head[0:400:2].count(0) > len(head[:400]):
        return "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        if not head.startswith(codecs.BOM_UTF8):
            return _legacy_encoding(head[:4096])
    return "utf-8-sig"


def _legacy_encoding(head: bytes) -> str:
    for encoding, words in _TELLING_WORDS.items():
        if any(word.encode(encoding) in head for word in words):
            return encoding
        if any(word.encode() in head for word in words):
            return "utf-8"  # with a stray byte, as in a name
    return LEGACY_ENCODING


def read_small_text(path: Path) -> str:
    """Read a header file."""
    with path.open("rb") as stream:
        content = stream.read(1 << 14)
        if len(content) == 1 << 14:
            content += stream.read(MAX_HEADER_BYTES)
    if len(content) > MAX_HEADER_BYTES:
        raise RecordError(
            f"{path.name} is too large for a header. Check that it is the right file."
        )
    return content.decode(detect_encoding(content), "replace").rstrip("\x1a")
