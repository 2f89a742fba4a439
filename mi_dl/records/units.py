"""Units of voltage, as files spell them."""

import re
import unicodedata
from functools import lru_cache

import numpy as np

from mi_dl.errors import RecordError

MILLIVOLTS_IN = {"mV": 1.0, "uV": 1e-3, "V": 1e3, "nV": 1e-6}
# The swing of the median lead in mV. The range is so much narrower than the factor of 1000
# between two units that at most one of them fits.
_USUAL_SWING = (0.15, 6.0)

_PREFIXES = {"": "V", "m": "mV", "milli": "mV", "u": "uV", "micro": "uV", "mikro": "uV"}
_PREFIXES |= {"n": "nV", "nano": "nV", "mc": "uV"}
# The micro sign turns into one of these on its way through the wrong code page.
_MICRO = re.compile("[\u00c2\u00e2]?\u03bc|\u00e6|\u00ee1\u20444|\\?|\ufffd")
_VOLTAGE = re.compile(r"(\w*?) ?v(?:olts?)?")
_BRACKETED = re.compile(r"(.*?)[(\[{]([^()\[\]{}]*)[)\]}]")
_SUFFIXED = re.compile(r"(.+?)(?:[ _]in)?[ _/,.-]+([^ _/,.-]+)")
_LONGEST_LABEL = 80


class NoSignal(RecordError):
    """What was read is empty, which a later part of the recording need not be."""


@lru_cache(maxsize=256)
def canonical_unit(text: str) -> str | None:
    """Return mV, uV, V or nV for any spelling and letter case of them, else None."""
    word = unicodedata.normalize("NFKC", text).strip(" \t'\"()[]").lower()
    match = _VOLTAGE.fullmatch(_MICRO.sub("u", word[:_LONGEST_LABEL]))
    return _PREFIXES.get(match[1]) if match else None


def split_unit(label: str) -> tuple[str, str]:
    """Split a column label such as 'V1 (mV)' or 'V1_uV' into its name and its unit, or ''."""
    label = label.strip().strip("'\"").strip()[:_LONGEST_LABEL]
    if match := _BRACKETED.fullmatch(label):
        return (match[1].strip(), match[2].strip()) if match[1] else (match[2].strip(), "")
    if (match := _SUFFIXED.fullmatch(label)) and canonical_unit(match[2]):
        return match[1], match[2]
    return label, ""


def typical_swing(signal: np.ndarray, fs: float) -> float:
    """The peak-to-peak amplitude within two seconds, as the median over time and live leads."""
    width = min(round(2 * fs), signal.shape[1])
    count = signal.shape[1] // width
    spans = signal[:, : count * width].reshape(len(signal), count, width)[:, :: 1 + count // 64]
    swings = np.fmax.reduce(spans, axis=2).astype(float) - np.fmin.reduce(spans, axis=2)
    live = np.sort(swings[swings > 0])
    return float(live[len(live) // 2]) if len(live) else 0.0


def unit_from_amplitude(signal: np.ndarray, fs: float) -> str:
    """Name the one unit in which `signal` has the size of an ECG."""
    swing = typical_swing(signal, fs)
    if swing == 0:
        raise NoSignal("every lead is flat or empty. Check the electrodes and the export.")
    # Whole numbers may be microvolts, but just as well the counts of a converter with any gain.
    head = signal[:, :5000]
    if np.array_equal(head, np.rint(head), equal_nan=True):
        raise RecordError(
            f"no units are stated, and whole numbers that swing by {swing:.4g} may be microvolts "
            "or raw ADC counts. Pass --units uV if they are microvolts; divide counts by the "
            "recorder's gain first."
        )
    for unit in ("mV", "uV", "V"):
        if _USUAL_SWING[0] <= swing * MILLIVOLTS_IN[unit] <= _USUAL_SWING[1]:
            return unit
    raise RecordError(
        f"no units are stated, and an amplitude of {swing:.3g} is not that of an ECG in mV, uV "
        "or V. Pass --units; divide raw ADC counts by the recorder's gain first."
    )
