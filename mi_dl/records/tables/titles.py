"""The rows above a table's samples that are not its names, and what they state."""

import re
from collections.abc import Iterable, Mapping

from mi_dl.records.demographics import Person, age_on, parse_age, parse_day, parse_sex, stated_in
from mi_dl.records.leads import FRANK_LEADS, canonical_lead
from mi_dl.records.tables.cells import parse_number

_LEAD_KEY = r"(?:lead|ableitung|d[e\u00e9]riva(?:tion|ci[o\u00f3]n|zione)|afleiding)"
_STATED_LEAD = re.compile(rf"[#%\s]*{_LEAD_KEY}[\s:=,;]+(.+)", re.IGNORECASE)
_STATED_DAY = re.compile(
    r"(?:(date of birth|geburtsdatum|geburtstag)|recorded date|aufzeichnungsdatum)[\s:=,;]+(.+)",
    re.IGNORECASE,
)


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
    matches = filter(None, map(_STATED_LEAD.fullmatch, titles))
    leads = {canonical_lead(match[1].strip(" ,;")) for match in matches} - {None}
    return leads.pop() if len(leads) == 1 else None


def stated_person(above: list[list[str]], first_row: Mapping[str, str]) -> Person:
    """From titles, else from columns of age and sex; `first_row` has each column's first cell."""
    titles = [" ".join(row)[:200].strip() for row in above]
    stated = stated_in(re.sub(r"^(\W*\w+)[\s,;]+(?=\w)", r"\1: ", title) for title in titles)
    matches = filter(None, map(_STATED_DAY.match, titles))
    days = {bool(match[1]): parse_day(match[2].strip('"')) for match in matches}
    cells = {label.lower(): cell for label, cell in first_row.items()}
    age = stated.age or age_on(days.get(False), days.get(True)) or parse_age(cells.get("age"))
    return Person(age, stated.sex or parse_sex(cells.get("sex") or cells.get("gender")))
