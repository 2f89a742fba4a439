"""A table that lists a user's own recordings with their labels."""

import logging
import math
import os
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from mi_dl.datasets.cohort import TEN_SITES, Cohort, Entry, age_group
from mi_dl.datasets.ptb import SITE_NAMES
from mi_dl.errors import DataError, RecordError, did_you_mean
from mi_dl.records import limits
from mi_dl.records.demographics import parse_age, parse_sex
from mi_dl.records.paper_layout import check_layout
from mi_dl.records.read_options import lead_names
from mi_dl.records.source import Source
from mi_dl.records.tables.cells import parse_number
from mi_dl.records.tables.table import Row, Table, open_tables
from mi_dl.records.units import canonical_unit, split_unit
from mi_dl.storage import from_text_cell

logger = logging.getLogger(__name__)

_REQUIRED = ("file", "patient", "label")
_COLUMNS = (*_REQUIRED, "site", "fold", "fs", "units", "leads", "start", "duration", "layout")
_COLUMN_SPELLINGS = {name: name for name in _COLUMNS}
_COLUMN_SPELLINGS |= {"path": "file", "filename": "file", "filepath": "file"}
_COLUMN_SPELLINGS |= {"patientid": "patient", "subject": "patient", "subjectid": "patient"}
_COLUMN_SPELLINGS |= {"samplingrate": "fs", "samplerate": "fs"}
_COLUMN_UNITS = {"fs": ("hz",), "start": ("s", "sec"), "duration": ("s", "sec")}
# These only add to a row, so nothing about them is a reason to refuse a manifest.
_PERSON_SPELLINGS = dict.fromkeys(("age", "ageyears", "ageinyears", "patientage"), "age")
_PERSON_SPELLINGS |= dict.fromkeys(("sex", "gender", "patientsex"), "sex")
_PERSON_ADVICE = {"age": "Give years", "sex": "Write female or male"}

# Label -> (MI, healthy). "No MI" alone does not say that the ECG is normal.
_LABELS = dict.fromkeys(("MI", "myocardial infarction", "1", "true", "yes"), (True, False))
_LABELS |= dict.fromkeys(("healthy", "healthy control", "HC", "normal", "norm"), (False, True))
_LABELS |= dict.fromkeys(
    ("control", "other", "no MI", "non-MI", "0", "false", "no"), (False, False)
)
_SITES = {site: site for site in TEN_SITES} | SITE_NAMES
BLANKS = ("", "-", "na", "n/a", "#n/a", "nan", "none", "null")
_TITLE_ROWS = limits.MAX_TITLE_ROWS + 1


def _key(text: str) -> str:
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", text).casefold())


def _column(heading: str) -> str | None:
    name, unit = split_unit(heading)
    column = _COLUMN_SPELLINGS.get(_key(name))
    return column if not unit or unit.lower() in _COLUMN_UNITS.get(column or "", ()) else None


def read_manifest(path: str | os.PathLike[str]) -> Cohort:
    """Read a manifest. Its recordings are not opened; one that is missing is left out and listed.

    Raises:
        DataError: with the line of the first mistake.
    """
    path = Path(path)
    try:
        with open_tables(path, _column) as tables:
            return _cohort(_manifest_table(tables), path)
    except (DataError, RecordError) as error:
        raise DataError(f"{path}: {error}") from None
    except OSError as error:
        raise DataError(
            f"{path}: cannot read ({error.strerror}). Check the path and its permissions."
        ) from error


def _heading_score(row: Row) -> int:
    return len({_column(cell) for cell in row[1]} - {None})


def _heading(table: Table) -> Row:
    return max(islice(table.rows(), _TITLE_ROWS), key=_heading_score, default=(1, []))


def _manifest_table(tables: list[Table]) -> Table:
    complete = [t for t in tables if set(map(_column, _heading(t)[1])) >= set(_REQUIRED)]
    if len(complete) > 1 or not tables:
        names = ", ".join(repr(table.name) for table in complete)
        raise DataError(f"{len(complete)} sheets are manifests ({names}). Keep exactly one.")
    return complete[0] if complete else max(tables, key=lambda t: _heading_score(_heading(t)))


def _find_columns(line: int, headings: list[str]) -> dict[str, int]:
    import difflib

    columns: dict[str, int] = {}
    for index, heading in enumerate(headings):
        if (name := _column(heading)) and columns.setdefault(name, index) != index:
            raise DataError(f"line {line} has two columns for {name!r}. Remove or rename one.")
    absent = [name for name in _COLUMNS if name not in columns]
    for heading in headings:
        word = _key(split_unit(heading)[0])
        near = [name for name in absent if sorted(name) == sorted(word)]
        near += difflib.get_close_matches(word, absent, n=1, cutoff=0.75)
        # Ignoring a misspelt optional column would silently drop what it says.
        if near and not _column(heading):
            raise DataError(
                f"line {line} has the unknown column {heading.strip()!r}. Did you mean "
                f"'{near[0]}'? If not, start its name with 'note_'."
            )
    if missing := [name for name in _REQUIRED if name not in columns]:
        raise DataError(
            f"line {line} has no column {missing[0]!r}. A manifest starts with a row of names: "
            f"{', '.join(_REQUIRED)}, and optionally {', '.join(_COLUMNS[len(_REQUIRED) :])}."
        )
    return columns


class _PersonColumns:
    """The columns of age and sex. Values that cannot be read are left out, with one warning."""

    def __init__(self, headings: list[str], path: Path) -> None:
        self._path = path
        self._columns: dict[str, int] = {}
        self._unread: dict[str, list[tuple[int, str]]] = {}
        names = [_PERSON_SPELLINGS.get(_key(re.sub(r"\((?:y|yrs?)\)", "", h))) for h in headings]
        for name in _PERSON_ADVICE:
            if names.count(name) == 1:
                self._columns[name] = names.index(name)
            elif name in names:
                logger.warning("%s: several columns give the %s, so none is used.", path, name)

    def add_to(self, entry: Entry, line: int, cells: list[str]) -> Entry:
        row = {name: cells[index] for name, index in self._columns.items() if index < len(cells)}
        age, sex = parse_age(row.get("age")), parse_sex(row.get("sex"))
        groups = {"sex": sex, "age": age_group(age) if age else None}
        for name, cell in row.items():
            if not groups[name] and cell.lower() not in (*BLANKS, "unknown"):
                self._unread.setdefault(name, []).append((line, cell))
        known = {name: group for name, group in groups.items() if group}
        return replace(entry, age=age, sex=sex, groups=known)

    def warn(self) -> None:
        for name, unread in self._unread.items():
            line, cell = unread[0]
            logger.warning(
                "%s: the %s is not used on %d of the lines, such as %r on line %d. %s.",
                *(self._path, name, len(unread), cell[:20], line, _PERSON_ADVICE[name]),
            )


def _cohort(table: Table, path: Path) -> Cohort:
    root = path.parent
    heading_line, headings = _heading(table)
    columns = _find_columns(heading_line, headings)
    person = _PersonColumns(headings, path)
    entries, left_out = [], {}
    seen: dict[tuple[object, ...], int] = {}
    owners: dict[object, tuple[int, Entry]] = {}
    for line, cells in table.rows():
        cells = [from_text_cell(cell.strip()) for cell in cells]
        is_comment = cells[0].startswith("#") and (cells[0][1:2] in ("", " ") or len(cells) == 1)
        if line <= heading_line or is_comment or cells == [name.strip() for name in headings]:
            continue
        try:
            if not table.aligned and any(cells[len(headings) :]):
                raise DataError(
                    f"{len(cells)} cells for {len(headings)} columns. Put a value that holds the "
                    'delimiter in quotation marks, such as "I,II,V1".'
                )
            row = {name: cells[index] for name, index in columns.items() if index < len(cells)}
            entry = person.add_to(_entry(row, root), line, cells)
            assert isinstance(entry.source, Source)
            try:
                recording, found = (entry.source.main.resolve(), entry.source.part), True
            except (RecordError, OSError):
                recording, found = (entry.path, None), False
            window = (
                recording,
                entry.read_options.get("start", 0),
                entry.read_options.get("duration"),
            )
            if (earlier := seen.setdefault(window, line)) != line:
                raise DataError(f"{entry.name} is on line {earlier} already. Remove one of them.")
            _check_consistent(entry, line, recording, owners)
        except (DataError, RecordError) as error:
            raise DataError(f"line {line}: {error}") from None
        if found:
            entries.append(entry)
        else:
            left_out[entry.name] = "file not found"
    if not entries:
        cause = f"no listed file is there, such as {next(iter(left_out), '')}"
        raise DataError(
            f"{cause if left_out else 'it lists no recordings'}. Give one recording a row, with "
            "its path relative to the manifest, and save the manifest as UTF-8."
        )
    person.warn()
    return Cohort("manifest", root, tuple(entries), left_out)


def _check_consistent(
    entry: Entry, line: int, recording: object, owners: dict[object, tuple[int, Entry]]
) -> None:
    """Refuse what would put one person on both sides of a split."""
    first_line, first = owners.setdefault(recording, (line, entry))
    if first.patient != entry.patient:
        raise DataError(
            f"line {first_line} gives this file to patient {first.patient!r}, not "
            f"{entry.patient!r}. Correct one of them."
        )
    first_line, first = owners.setdefault(entry.patient.casefold(), (line, entry))
    if first.patient != entry.patient:
        raise DataError(
            f"patient {entry.patient!r} is {first.patient!r} on line {first_line}. Spell one "
            "patient one way, and two patients differently."
        )
    if None not in (first.fold, entry.fold) and first.fold != entry.fold:
        raise DataError(
            f"patient {entry.patient!r} is in fold {first.fold} on line {first_line} and in fold "
            f"{entry.fold} here. Keep each patient in one fold."
        )
    if first.fold is None:
        owners[entry.patient.casefold()] = (line, entry)


def _entry(cells: Mapping[str, str], root: Path) -> Entry:
    row = {name: cell for name, cell in cells.items() if cell.lower() not in BLANKS}
    if missing := [name for name in _REQUIRED if name not in row]:
        raise DataError(f"no {missing[0]} is given. Fill it in, or remove the line.")
    if "\0" in row["file"]:
        raise DataError("the file name is not text. Save the manifest as UTF-8.")
    mi, healthy, sites = read_diagnosis(row["label"], row.get("site", ""))
    fold = _number(row, "fold")
    if fold is not None and not fold.is_integer():
        raise DataError(f"fold {row['fold']!r} is not a whole number.")
    options = _read_options(row)
    file = Path(row["file"].replace("\\", "/"))
    name = file.as_posix()
    if "start" in options or "duration" in options:
        start = options.get("start", 0)
        end = f"{start + options['duration']:.10g}" if "duration" in options else ""
        name += f" [{start:.10g}-{end} s]"
    return Entry(
        source=Source(root / file),
        name=name,
        patient=re.sub(r"^(\d+)\.0$", r"\1", row["patient"]),  # a spreadsheet's 7.0 is 7
        mi=mi,
        site=sites[0] if len(sites) == 1 else None,
        sites=sites,
        healthy=healthy,
        fold=None if fold is None else int(fold),
        read_options=options,
    )


def _look_up(word: str, known: Mapping[str, Any]) -> Any:
    return next((value for name, value in known.items() if _key(name) == _key(word)), None)


def read_diagnosis(label: str, site: str) -> tuple[bool, bool, tuple[str, ...]]:
    """Whether it is an MI, whether the ECG is normal, and the sites."""
    sites = []
    for word in filter(str.strip, re.split(r"[+,;|/]", site)):
        if not (code := _look_up(word, _SITES)):
            raise DataError(f"unknown site {word.strip()!r}. {did_you_mean(word.strip(), _SITES)}")
        sites.append(code)
    if code := _look_up(label, _SITES):
        if sites and code not in sites:
            raise DataError(f"the label {label!r} and the site {site!r} differ. Correct one.")
        return True, False, tuple(dict.fromkeys(sites or [code]))
    # Numbers are compared as numbers: without its marks, -1 would be 1.
    number = parse_number(label)
    meaning = _look_up(label, _LABELS) if number is None else _LABELS.get(f"{number:g}")
    if meaning is None or "?" in label or label.endswith("-"):
        raise DataError(f"unknown label {label!r}. {did_you_mean(label, [*_LABELS, *TEN_SITES])}")
    if sites and not meaning[0]:
        raise DataError(f"the label {label!r} means no MI, but the site is {site!r}. Correct one.")
    return meaning[0], meaning[1], tuple(dict.fromkeys(sites))


def _number(row: Mapping[str, str], column: str) -> float | None:
    if column not in row:
        return None
    text = row[column].lower()
    for unit in _COLUMN_UNITS.get(column, ()):
        text = text.removesuffix(unit)
    number = parse_number(text)
    if number is None or not 0 <= number < math.inf:
        raise DataError(f"{column} is {row[column]!r}. Give a number of 0 or more.")
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text.strip()):
        raise DataError(
            f"{column} is {row[column]!r}, where the comma may mark decimals or thousands. Write "
            "it with a decimal point, or without a separator."
        )
    return number


def _read_options(row: Mapping[str, str]) -> dict[str, Any]:
    options: dict[str, Any] = {name: _number(row, name) for name in ("fs", "start", "duration")}
    if options["fs"] is not None:
        limits.check_rate(options["fs"])
    if options["duration"] == 0:
        raise DataError("duration is 0. Give seconds, or leave it empty for the whole recording.")
    if "units" in row:
        options["units"] = canonical_unit(row["units"])
        if not options["units"]:
            raise DataError(f"unknown units {row['units']!r}. Choose from: mV, uV, V.")
    if "layout" in row:
        options["layout"] = row["layout"].lower()
        check_layout(options["layout"])
    if "leads" in row:
        words = re.split(r"[,;|]" if re.search(r"[,;|]", row["leads"]) else r"\s+", row["leads"])
        options["leads"] = [lead or "skip" for lead in lead_names(words)]
    return {name: value for name, value in options.items() if value is not None}
