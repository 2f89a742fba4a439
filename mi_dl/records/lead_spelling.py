"""How files spell the names of leads, and of ECG channels that are no standard lead."""

import re
import unicodedata
from functools import lru_cache

from mi_dl.records.units import canonical_unit, split_unit

_STANDARD = re.compile(r"i{1,3}|av[rlf]|v[1-6]|[xyz]")
_ALIASES = {"di": "i", "dii": "ii", "diii": "iii", "d1": "i", "d2": "ii", "d3": "iii"}
_ALIASES |= {"vx": "x", "vy": "y", "vz": "z"}
# 'Lead' in Japanese and Chinese, as `_word` leaves it: リード has lost its voicing mark.
_EASTERN_LEAD = "リート|誘導|导联|導程|導聯"
# A minus sign is no separator at the start of a name: -aVR is not aVR.
_DECORATION = re.compile(
    rf"^(?:(?:mdc|ecg|ekg|vcg|lead|frank|ableitung|derivation|derivacion|{_EASTERN_LEAD})"
    rf"(?:[ _.:]+|-)?)+|(?:[ _.-]+(?:ecg|ekg|lead|ref|wct)|{_EASTERN_LEAD})+$"
)

# The leads of monitors and Holter recorders that are placed to resemble a standard one.
_MODIFIED = r"(?:ml|mod\.?)(i{1,3})|(?:m|mod\.?)(v[1-6])|(?:mcl|c[mcsbhrlf]?)([1-6])"
# Right-sided and posterior leads, bipolar ones, EASI's and Nehb's, and channels with only a number.
_OTHER = (
    r"-avr|avrneg|v(?:[1-9]r|[7-9])?|c[1-9]r|c[7-9]|d[4-9]|ml|mcl|v[1-6]-v[1-6]|a-?[si]|e-?s|nasa"
    r"|nehb[dajxi]?|(?:ch|chan|channel|sig|signal)-?\d\d?"
)


def _word(name: str) -> tuple[str, bool]:
    """The name without unit and decoration, and whether it had a decoration such as 'ECG'."""
    bare, unit = split_unit(name)
    if unit and not canonical_unit(unit):
        if bare.lower() not in ("ecg", "ekg", "lead"):
            return "", False
        bare = f"{bare} {unit}"  # as in 'ECG (II)'
    letters = unicodedata.normalize("NFKD", bare).lower()
    word, decorations = _DECORATION.subn(
        "", "".join(letter for letter in letters if not unicodedata.combining(letter))
    )
    return re.sub(r"[ _]|(?<=v)-(?=\d)", "", word), decorations > 0


@lru_cache(maxsize=1024)
def canonical_lead(name: str) -> str | None:
    """Return the standard spelling of a lead name such as 'avr' or 'ECG V1', else None."""
    word = _word(name)[0]
    word = _ALIASES.get(word, word)
    return word.upper().replace("AV", "aV") if _STANDARD.fullmatch(word) else None


def nearest_lead(name: str) -> str | None:
    """The standard lead that a modified one is meant to resemble: II for MLII, V5 for CM5."""
    match = re.fullmatch(_MODIFIED, _word(name)[0])
    return match and canonical_lead(match[1] or match[2] or f"v{match[3]}")


@lru_cache(maxsize=1024)
def is_other_ecg(name: str) -> bool:
    """Whether it names an ECG channel that is no standard lead. It is then no person's name."""
    word, decorated = _word(name)
    if decorated and re.fullmatch(r"\d{0,2}", word):
        return not name.lower().startswith("frank")
    return bool(re.fullmatch(f"{_MODIFIED}|{_OTHER}", word))
