"""Whether a file in a format that is not read holds a waveform all the same.

In a folder, such a file gets a refusal and is not passed over with the notes.
"""

import re
from itertools import islice

import numpy as np

from mi_dl.records.encoding import detect_encoding
from mi_dl.records.signatures import Head

# Measurements and annotations may come before the samples.
_MARKUP_BYTES = 1 << 21
_FEWEST_SAMPLES = 400
_NUMBER = r"[-+]?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?"
_NUMBER_RUN = re.compile(rf"(?<![\w.]){_NUMBER}(?:[\s,;^|\"\[\]]+{_NUMBER})*")
_ENCODED_RUN = re.compile(r"[A-Za-z0-9+/]{60,}(?:(?:\s|\\[rn])+[A-Za-z0-9+/]{60,})*")
_ECG_WORD = re.compile(r"(?i)ecg|ekg|electrocardio|wavef|\bav[rlf]\b|\blead")
_ECG_TAG = re.compile(r"(?i)<[\w:.]{0,60}(?:ecg|ekg|wavef)")
# One tag, attribute or key for each sample.
_SAMPLE_FIELD = re.compile(
    r"(?i)[<\"\s](?:ecg|ekg|(?:lead[ _]?)?(?:i{1,3}|v[1-6])|s|v|y|val|value|sample|amplitude|"
    r"voltage|(?:micro|milli)volts?|[um]v)\"?\s*[>:=]\s*\"?[-+]?\d"
)
_DOCUMENTS = ("html", "svg")

_FEWEST_BYTES = 4096
_PROBED_PLACES = (0.2, 0.4, 0.6, 0.8, 1.0)
_CHANNEL_COUNTS = (1, 2, 3, 5, 7, 8, 9, 12, 13, 14, 15, 16)  # 4 and 6 pass as their multiples
_NO_SAMPLES = (b"PK\x03\x04", b"\x7fELF", b"MZ\x90", b"SQLite")  # archives, programs, databases
_LARGEST_SAMPLE = 1e8
_SAMPLE_TYPES = (("<i2", 0), ("<i2", 1), (">i2", 0), (">i2", 1), ("<f4", 0), ("<f8", 0))
# Of the median step between two samples far apart. Noise and packed data have 1.
_SMOOTH_STEP = 0.3


def markup_has_waveform(head: Head) -> bool:
    """For XML, JSON and HL7 messages."""
    if head.root.lower() in _DOCUMENTS:
        return False
    with head.path.open("rb") as stream:
        text = stream.read(_MARKUP_BYTES).decode(detect_encoding(head.content), "replace")
    if _ECG_TAG.search(text) or len(_SAMPLE_FIELD.findall(text)) >= _FEWEST_SAMPLES:
        return True
    runs = (run for run in _NUMBER_RUN.findall(text) if len(run) > _FEWEST_SAMPLES)
    if any(len(re.findall(_NUMBER, run)) >= _FEWEST_SAMPLES for run in runs):
        return True
    longest = max(map(len, _ENCODED_RUN.findall(text)), default=0)
    return longest > 2 * _FEWEST_SAMPLES and bool(_ECG_WORD.search(_ENCODED_RUN.sub("", text)))


def bytes_have_waveform(head: Head) -> bool:
    """Whether the bytes, taken for the interleaved samples of some channels, change smoothly."""
    if len(head.content) < _FEWEST_BYTES or head.content.startswith(_NO_SAMPLES) or head.is_text:
        return False
    size, probes = head.path.stat().st_size, []
    with head.path.open("rb") as stream:
        for place in _PROBED_PLACES:
            stream.seek(int(place * (size - _FEWEST_BYTES)) // 8 * 8)
            probes.append(stream.read(_FEWEST_BYTES))
    for kind, shift in _SAMPLE_TYPES:
        readings = [_values(probe, kind, shift) for probe in probes]
        for channels in _CHANNEL_COUNTS:
            # Other files may hold a smooth table somewhere, and a recording a flat stretch.
            rough = (values for values in readings if not _is_smooth(values, channels))
            if len(list(islice(rough, 2))) < 2:
                return True
    return False


def _values(content: bytes, kind: str, shift: int) -> np.ndarray:
    count = (len(content) - shift) // np.dtype(kind).itemsize
    with np.errstate(invalid="ignore"):
        return np.frombuffer(content, kind, count, shift).astype(float)


def _is_smooth(values: np.ndarray, channels: int) -> bool:
    # Other bytes, taken for floats, have every order of magnitude.
    if not (np.abs(values) < _LARGEST_SAMPLE).all():
        return False
    rows = values[: len(values) // channels * channels].reshape(-1, channels)
    steps = np.diff(rows, axis=0)
    far = np.abs(rows - np.roll(rows, len(rows) // 3, axis=0))
    # Counters and tables of offsets are smooth too, but only rise.
    turning = np.minimum((steps > 0).mean(axis=0), (steps < 0).mean(axis=0)) > 0.15
    smooth = np.median(np.abs(steps), axis=0) < _SMOOTH_STEP * np.median(far, axis=0)
    return 2 * int((turning & smooth).sum()) > channels
