"""The words with which a user's table says whether a recording shows an MI, and where."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from typing import Any

from mi_dl.datasets.ptb import SITE_NAMES
from mi_dl.errors import DataError, misspelling_of
from mi_dl.records.tables.cells import parse_number
from mi_dl.targets.infarction import TEN_SITES, Diagnosis

_INFARCTS = ("MI", "myocardial infarction", "STEMI", "NSTEMI", "acute MI", "old MI")
# Label -> (MI, healthy). "No MI" alone does not say that the ECG is normal.
_LABELS = dict.fromkeys((*_INFARCTS, "1", "true", "yes"), (True, False))
_LABELS |= dict.fromkeys(("healthy", "healthy control", "HC", "normal", "norm"), (False, True))
_LABELS |= dict.fromkeys(
    ("control", "other", "no MI", "non-MI", "0", "false", "no"), (False, False)
)
_SITES = {site: site for site in TEN_SITES} | SITE_NAMES
_OWN_TARGET = "To learn labels of your own, name their column with --target."


def word_key(text: str) -> str:
    """Without case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", text).casefold())


def _look_up(word: str, known: Mapping[str, Any]) -> Any:
    key = word_key(word)
    return next((value for name, value in known.items() if word_key(name) == key), None)


def _hint(word: str, known: Collection[str], choices: str) -> str:
    """Only for a word, since a letter more or less makes an abbreviation mean something else."""
    near = misspelling_of(word, [name for name in known if name.islower() and len(name) > 5])
    return f"Did you mean '{near}'?" if near else f"Write {choices}. {_OWN_TARGET}"


def _site_words(text: str) -> list[str]:
    return [word.strip() for word in re.split(r"[+,;|/]", text) if word.strip()]


def _read_sites(text: str) -> list[str]:
    sites = []
    for word in _site_words(text):
        if not (code := _look_up(word, _SITES)):
            hint = _hint(word, _SITES, f"one of {', '.join(TEN_SITES)}")
            raise DataError(f"unknown site {word!r}. {hint}")
        sites.append(code)
    return sites


def _meaning(label: str) -> tuple[bool, bool]:
    # Numbers are compared as numbers: without its marks, -1 would be 1.
    number = parse_number(label)
    meaning = _look_up(label, _LABELS) if number is None else _LABELS.get(f"{number:g}")
    if meaning is None or "?" in label or label.endswith("-"):
        hint = _hint(label, _LABELS, "MI or 1, no MI or 0, healthy, or a site such as IMI")
        raise DataError(f"unknown label {label!r}. {hint}")
    return meaning


def read_diagnosis(label: str, site: str = "") -> Diagnosis:
    """The label may itself be a site, or several."""
    sites, in_label = _read_sites(site), [_look_up(word, _SITES) for word in _site_words(label)]
    if in_label and all(in_label):
        if sites and not set(in_label) <= set(sites):
            raise DataError(f"the label {label!r} and the site {site!r} differ. Correct one.")
        mi, healthy, sites = True, False, sites or in_label
    else:
        mi, healthy = _meaning(label)
    if sites and not mi:
        raise DataError(f"the label {label!r} means no MI, but the site is {site!r}. Correct one.")
    named = tuple(dict.fromkeys(sites))
    return Diagnosis(mi, named[0] if len(named) == 1 else None, named, healthy)


def ambiguity_notes(labels: Collection[str]) -> list[str]:
    """Beside other sites, AMI is plainly one too."""
    keys = set(map(word_key, set(labels)))
    if keys.intersection(map(word_key, TEN_SITES)) != {"ami"}:
        return []
    return [
        "The label AMI is taken as an anterior infarct, not an acute one. If it means acute, "
        "write 'acute MI', which names no site."
    ]
