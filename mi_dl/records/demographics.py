"""Age and sex, as files write them. What is not plainly one of them counts as unknown."""

import re
from collections.abc import Iterable

# Public sets hide ages over 89, behind '>89' or 300.
_OVER_89 = 90.0
_OLDEST = 125
_YEARS_IN = {"y": 1.0, "m": 1 / 12, "w": 7 / 365.25, "d": 1 / 365.25, "h": 1 / 8766}
_AGE = re.compile(
    r"(\d{1,4}(?:[.,]\d+)?) ?(y(?:(?:ea)?rs?)?|m(?:onths?)?|w(?:eeks?)?|d(?:ays?)?|h(?:ours?)?)?"
)
_SEXES = dict.fromkeys(("f", "female", "woman", "w", "weiblich"), "female")
_SEXES |= dict.fromkeys(("m", "male", "man", "m\u00e4nnlich"), "male")
_FIELD = re.compile(r"<?\b(age|sex|gender)>? *[:=] *(> ?89|[^\s,;<]+(?: (?:mon|wee|day)\w+)?)")

Day = tuple[int, int, int]


def parse_age(value: object) -> float | None:
    """Years from 63, '063Y' or '18 months'. Machines write 0 for an age that nobody entered."""
    text = str(value).strip().lower()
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
    """Read a date that starts with its year, as in 1953-05-08 and 19530508091000."""
    match = re.match(r"\s*(\d{4})[-.]?(\d\d)[-.]?(\d\d)", text)
    return (int(match[1]), int(match[2]), int(match[3])) if match else None


def stated_in(remarks: Iterable[str]) -> tuple[float | None, str | None]:
    """The age and sex in lines such as 'age: 81', '<sex>: F' and 'Age: 74 Sex: Male'."""
    fields: dict[str, str] = {}
    for remark in remarks:
        # Only a line that opens with one of them: "donor age: 30" is someone else's.
        if _FIELD.match(line := remark[:200].strip("#% \t").lower()):
            fields = dict(_FIELD.findall(line)) | fields
    return parse_age(fields.get("age")), parse_sex(fields.get("sex") or fields.get("gender"))
