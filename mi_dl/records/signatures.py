"""What the first bytes of a file say about its format."""

import re
import struct
from collections.abc import Callable
from functools import cached_property
from pathlib import Path

from mi_dl.records.encoding import detect_encoding

_HEAD_BYTES = 1 << 16
PARQUET_MARKS = (b"PAR1\x15", b"PAR1\x26")  # with the first byte of what follows
_ZIP = b"PK\x03\x04"
_HDF5 = b"\x89HDF\r\n\x1a\n"
_DICOM_UID = b"1.2.840.10008."
JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")


class Head:
    """The start of a file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.suffix = path.suffix.lower()
        with path.open("rb") as stream:
            self.content = stream.read(_HEAD_BYTES)

    @cached_property
    def text(self) -> str:
        return self.content.decode(detect_encoding(self.content), "replace")

    @cached_property
    def is_text(self) -> bool:
        return not re.search(r"[\0-\x08]", self.text) and bool(re.search(r"[\r\n]", self.text))

    @cached_property
    def root(self) -> str:
        """The name of the first XML element, without its prefix; '' if this is no XML."""
        if not self.text.lstrip().startswith("<"):
            return ""
        bare = re.sub(r"(?s)<!--.*?(?:-->|\Z)", "", self.text)
        match = re.search(r"<(?:[\w.-]+:)?([\w.-]+)", bare)
        return match[1] if match else ""


def starts_with(*marks: bytes) -> Callable[[Head], bool]:
    return lambda head: head.content.startswith(marks)


def xml_root(pattern: str) -> Callable[[Head], bool]:
    return lambda head: bool(re.fullmatch(pattern, head.root, re.IGNORECASE))


def is_xml(head: Head) -> bool:
    """A table's first line may open with '<' too."""
    is_declared = head.text.lstrip().startswith("<?xml")
    return bool(head.root) and (is_declared or head.suffix == ".xml" or _is_enclosed(head, b">"))


def is_json(head: Head) -> bool:
    """A table may have a title in JSON, or times in brackets."""
    if head.suffix in JSON_SUFFIXES:
        return head.text.lstrip().startswith(("{", "["))
    opens = re.match(r'\s*(?:\[\s*)?\{\s*"|\s*\[\s*\[', head.text)
    return bool(opens) and _is_enclosed(head, b"}", b"]")


def _is_enclosed(head: Head, *marks: bytes) -> bool:
    """Whether the file ends with one of `marks`, and has no lines of a table before that."""
    with head.path.open("rb") as stream:
        stream.seek(max(head.path.stat().st_size - 256, 0))
        tail = stream.read().replace(b"\0", b"").rstrip()
    return tail.endswith(marks) and not re.search(rb"\d\r?\n[-\d]", tail)


def is_dicom(head: Head) -> bool:
    content = head.content
    if content[128:134] == b"DICM\x02\0":
        return True
    return content.startswith(b"\x08\0") and _DICOM_UID in content[:1024]  # without a preamble


def may_be_dicom_ecg(head: Head) -> bool:
    """False for images, reports and DICOMDIR, unless their modality is ECG."""
    classes = re.findall(rb"1\.2\.840\.10008\.(?:5\.1\.4\.1\.1\.(\d+)|1\.3\.10)", head.content)
    modality = re.search(rb"\x08\0\x60\0(?:CS\x04\0|\x04\0\0\0)ECG", head.content)
    return not classes or classes[0] == b"9" or bool(modality)


def is_scp(head: Head) -> bool:
    content = head.content
    if content[8:10] != b"\0\0":
        return False
    # Early writers leave out the mark, but the first pointer always describes its own section.
    return content[16:22] == b"SCPECG" or content[22:32] == b"\0\0" + content[10:14] + b"\7\0\0\0"


def is_edf(head: Head) -> bool:
    version, size, count = (
        head.content[start:stop].strip(b" \0") for start, stop in ((0, 8), (184, 192), (252, 256))
    )
    return version == b"0" and count.isdigit() and size == b"%d" % (256 * (int(count) + 1))


def _first_member(head: Head) -> bytes:
    length = int.from_bytes(head.content[26:28], "little")
    return head.content[30 : 30 + length] if head.content.startswith(_ZIP) else b""


def is_npz(head: Head) -> bool:
    return _first_member(head).endswith(b".npy")


def is_workbook(head: Head) -> bool:
    return head.content.startswith(_ZIP) and b"xl/work" in head.content


def is_hdf5(head: Head) -> bool:
    # A block of the user's may come first, of 512 bytes times a power of two.
    return any(
        head.content.startswith(_HDF5, start) for start in (0, *(512 << n for n in range(7)))
    )


def is_matlab_7_3(head: Head) -> bool:
    return head.content.startswith(b"MATLAB 7.3") and not head.is_text


def is_matlab(head: Head) -> bool:
    content = head.content
    if content[124:128] in (b"\0\1IM", b"\1\0MI"):
        return True
    if len(content) < 24:
        return False
    for order, machine in (("<", 0), (">", 10)):  # level 4 opens with its first matrix
        kind, _, _, imaginary, length = struct.unpack_from(order + "5I", content)
        name = content[20 : 20 + min(length, 64)]
        if kind // 100 == machine and not imaginary and re.fullmatch(rb"[A-Za-z]\w*\0", name):
            return True
    return False


def is_parquet(head: Head) -> bool:
    return head.content.startswith(PARQUET_MARKS)
