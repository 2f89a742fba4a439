"""Age and sex, as files write them. What is not plainly one of them counts as unknown."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

# Public sets hide ages over 89, behind '>89' or 300.
_OVER_89 = 90.0
_OLDEST = 125
_YEARS_IN = {"y": 1.0, "m": 1 / 12, "w": 7 / 365.25, "d": 1 / 365.25, "h": 1 / 8766}
_AGE = re.compile(
    r"(\d{1,4}(?:[.,]\d+)?(?:e[-+]?\d\d?)?) ?"
    r"(y(?:(?:ea)?rs?)?|m(?:onths?)?|w(?:eeks?)?|d(?:ays?)?|h(?:ours?)?)?"
)
_SEXES = dict.fromkeys(("f", "female", "woman", "w", "weiblich"), "female")
_SEXES |= dict.fromkeys(("m", "male", "man", "m\u00e4nnlich"), "male")
_FIELD = re.compile(r"<?\b(age|sex|gender)>? *[:=] *(> ?89|[^\s,;<]+(?: (?:mon|wee|day)\w+)?)")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

Day = tuple[int, int, int]


class Person(NamedTuple):
    """All that is taken from a file about the patient."""

    age: float | None = None
    sex: str | None = None


def parse_age(value: object) -> float | None:
    """Years from 63, '063Y' or '18 months'. Machines write 0 for an age that nobody entered."""
    text = unicodedata.normalize("NFKC", str(value)).strip().lower()
    if text.replace(" ", "") in (">89", "90+", "300", "300.0"):
        return _OVER_89
    match = _AGE.fullmatch(text)
    years = float(match[1].replace(",", ".")) * _YEARS_IN[(match[2] or "y")[0]] if match else 0
    return years if 0 < years <= _OLDEST else None


def parse_sex(value: object) -> str | None:
    """Numbers are not read: 1 is female in PTB-XL and male in CODE-15."""
    return _SEXES.get(str(value).strip().lower())


def age_on(day: Day | None, birth: Day | None) -> float | None:
    """The completed years between two dates, each as (year, month, day)."""
    if not day or not birth:
        return None
    years = day[0] - birth[0] - (day[1:] < birth[1:])
    return float(years) if 0 < years <= _OLDEST else None


def parse_day(text: str) -> Day | None:
    """Read a date whose order is plain: 19530508, 1953/5/8, 08.05.1953 or 'May 8, 1953'."""
    text = text.strip().lower()
    match = re.match(r"(\d{4})[-./]?(\d\d)[-./]?(\d\d)", text)
    if match := match or re.match(r"(\d{4})[-./年](\d\d?)[-./月](\d\d?)", text):
        return int(match[1]), int(match[2]), int(match[3])
    if match := re.match(r"(\d\d?)\.(\d\d?)\.(\d{4})", text):
        return int(match[3]), int(match[2]), int(match[1])
    month = next((number for number, name in enumerate(_MONTHS, 1) if name in text), None)
    match = re.fullmatch(r"\D*(\d\d?)\D+(\d{4})", text)
    return (int(match[2]), month, int(match[1])) if month and match else None


def stated_in(remarks: Iterable[str]) -> Person:
    """The age and sex in lines such as 'age: 81', '<sex>: F' and 'Age: 74 Sex: Male'."""
    fields: dict[str, str] = {}
    for remark in remarks:
        # Only a line that opens with one of them: "donor age: 30" is someone else's.
        if _FIELD.match(line := remark[:200].strip("#% \t").lower()):
            fields = dict(_FIELD.findall(line)) | fields
    sex = parse_sex(fields.get("sex") or fields.get("gender"))
    return Person(parse_age(fields.get("age")), sex)
