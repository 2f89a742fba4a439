"""The rows above a table's samples that are not its names, and what they state."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

from mi_dl.records.demographics import Person, age_on, parse_age, parse_day, parse_sex, stated_in
from mi_dl.records.lead_spelling import canonical_lead
from mi_dl.records.leads import FRANK_LEADS
from mi_dl.records.limits import MIN_FS
from mi_dl.records.tables.cells import parse_number
from mi_dl.records.units import canonical_unit

_LEAD_KEY = (
    r"(?:lead|ableitung|d[e\u00e9]riva(?:tion|ci[o\u00f3]n|zione)|afleiding|"
    r"リード|誘導|导联|導程|導聯)"
)
_STATED_LEAD = re.compile(rf"[#%\s]*{_LEAD_KEY}[\s:=,;]+(.+)", re.IGNORECASE)
# A watch repeats its word for 'lead' in the value, in whatever language: 'Kytkentä,Kytkentä I'.
_REPEATED_KEY = re.compile(r"([^\W\d]{2,20})[ ,]+(?:\1 ?(I{1,3})|(I{1,3})[ -]?\1)", re.IGNORECASE)
_STATED_DAY = re.compile(
    r"(?:(date of birth|geburtsdatum|geburtstag|生年月日|出生日期)|recorded date|"
    r"aufzeichnungsdatum|記録日時?|记录日期|記錄日期)[\s:=,;]+(.+)",
    re.IGNORECASE,
)
_RATE_NAME = (
    r"(?:sampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?)|fs|abtastrate|messrate|"
    r"fr.quence d..chantillonnage|frecuencia de muestreo|"
    r"サンプ(?:ル|リング)(?:レート|周波数)|[采採取][样樣][速频頻]?率)"
)
RATE_COLUMN = re.compile(_RATE_NAME + r"(?:[ _(\[]+hz[)\]]?)?", re.IGNORECASE)
_STATED_RATE = re.compile(
    rf"\b{_RATE_NAME}(?:[ _(\[]+(k?)hz[)\]]?)?[\s:=,;]+"
    r"(\d\d? \d{3}\b|\d+(?:[.,]\d+)?)\s*(khz)?",
    re.IGNORECASE,
)
_HERTZ = re.compile(
    r"\D+?[ ,](\d+(?:[.,]\d+)?) ?(?:hz|her[tc]\w*|гц|герц\w*|헤르츠|ヘルツ|赫[兹茲]?)",
    re.IGNORECASE,
)
_STATED_UNIT = re.compile(
    r"\b(?:units?|einheit|unit\u00e9|unidad|[単单單]位)\b[\s:=,;]+([^\s,;]+)", re.IGNORECASE
)


def title_text(row: list[str]) -> str:
    """The row as one line, with full-width digits and punctuation made plain."""
    return unicodedata.normalize("NFKC", " ".join(row)[:1000]).strip()


def is_title(row: list[str], width: int) -> bool:
    """Whether a row above `width` columns only mentions leads, as 'Signal: 1000 X 12' does."""
    cells = [cell.strip() for cell in row if cell.strip()]
    leads = [lead for cell in cells if (lead := canonical_lead(cell))]
    if not leads or (len(cells) > 1 and 2 * len(leads) >= len(cells)):
        return False
    if len(row) < width - 1:
        return True
    is_prose = any(cell.endswith((":", "=")) or parse_number(cell) is not None for cell in cells)
    return is_prose and len(leads) == 1 and leads[0] in ("I", *FRANK_LEADS)


def is_statement(row: list[str]) -> bool:
    """Whether a row above a single column is a key with its value, such as 'Unit,uV'."""
    return sum(bool(cell.strip()) for cell in row) > 1 and not canonical_lead(row[0])


def states_lead(row: list[str]) -> bool:
    is_key = re.fullmatch(_LEAD_KEY, row[0].strip(), re.IGNORECASE)
    return bool(is_key) and sum(bool(canonical_lead(cell)) for cell in row) == 1


def stated_lead(titles: Iterable[str]) -> str | None:
    """The one lead that titles such as 'Lead,Lead I' name."""
    leads = set()
    for title in titles:
        if match := _STATED_LEAD.fullmatch(title) or _REPEATED_KEY.fullmatch(title):
            leads.add(canonical_lead(match[match.lastindex or 0].strip(" ,;")))
    leads -= {None}
    return leads.pop() if len(leads) == 1 else None


def _is_watch(titles: Iterable[str]) -> bool:
    return any(map(_REPEATED_KEY.fullmatch, titles))


def stated_rates(titles: Sequence[str]) -> list[float]:
    rates = []
    for match in _STATED_RATE.finditer("\0".join(titles)):
        rate = parse_number(match[2].replace(" ", ".")) or 0
        # No ECG is sampled at 1.000 Hz, so there the mark separates thousands.
        grouped = rate < MIN_FS and re.fullmatch(r"\d+\D\d{3}", match[2])
        rates.append(rate * (1000 if match[1] or match[3] or grouped else 1))
    return rates


def watch_rate(titles: Sequence[str]) -> float | None:
    """The only title in hertz, of a watch whose word for the rate is not known."""
    found = [match[1] for match in map(_HERTZ.fullmatch, titles) if match]
    return parse_number(found[0]) if len(found) == 1 and _is_watch(titles) else None


def stated_units(titles: Sequence[str]) -> set[str]:
    words = [match[1] for title in titles for match in _STATED_UNIT.finditer(title)]
    if not words and _is_watch(titles):
        # A lone V may be the initial of a name.
        words = [word for title in titles if len(word := title.rpartition(" ")[2]) > 1]
    return {unit for word in words if (unit := canonical_unit(word))}


def stated_person(above: list[list[str]], first_row: Mapping[str, str]) -> Person:
    """From titles, else from columns of age and sex; `first_row` has each column's first cell."""
    titles = [title_text(row)[:200] for row in above]
    stated = stated_in(re.sub(r"^(\W*\w+)[\s,;]+(?=\w)", r"\1: ", title) for title in titles)
    matches = filter(None, map(_STATED_DAY.match, titles))
    days = {bool(match[1]): parse_day(match[2].strip('"')) for match in matches}
    cells = {label.lower(): cell for label, cell in first_row.items()}
    age = stated.age or age_on(days.get(False), days.get(True)) or parse_age(cells.get("age"))
    return Person(age, stated.sex or parse_sex(cells.get("sex") or cells.get("gender")))
