"""A table that lists a user's own recordings with their labels."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from mi_dl.datasets.cohort import NOT_FOUND, Cohort, Entry, person_groups
from mi_dl.datasets.diagnoses import ambiguity_notes, read_diagnosis, word_key
from mi_dl.datasets.manifest_columns import PERSON_ROLES, ROLE_UNITS, SETS, Columns
from mi_dl.datasets.patient_ids import fault_in, rounding_notes
from mi_dl.datasets.table_settings import MI_ALONE, TableSettings, Wanted
from mi_dl.errors import DataError, RecordError
from mi_dl.records import limits
from mi_dl.records.demographics import parse_age, parse_sex
from mi_dl.records.paper_layout import check_layout
from mi_dl.records.read_options import lead_names
from mi_dl.records.source import Source
from mi_dl.records.tables.cells import parse_number
from mi_dl.records.tables.table import Row, Table, open_tables
from mi_dl.records.units import canonical_unit
from mi_dl.storage import from_text_cell
from mi_dl.targets.cells import find_cell

_PERSON_ADVICE = {"age": "Give years", "sex": "Write female or male"}
_EMPTY = ("", "-", "na", "n/a", "#n/a", "nan", "none", "null")
_TITLE_ROWS = limits.MAX_TITLE_ROWS + 1


def read_manifest(
    path: str | os.PathLike[str], settings: TableSettings | None = None, wanted: Wanted = MI_ALONE
) -> Cohort:
    """Read a manifest. Its recordings are not opened; one that is missing is left out and listed.

    Raises:
        DataError: with the line of the first mistake.
    """
    path, columns = Path(path), Columns(settings or TableSettings(), wanted)
    try:
        with open_tables(path, columns.is_heading) as tables:
            return _Reader(path, columns).cohort(_manifest_table(tables, columns))
    except (DataError, RecordError) as error:
        raise DataError(f"{path}: {error}") from None
    except OSError as error:
        raise DataError(
            f"{path}: cannot read ({error.strerror}). Check the path and its permissions."
        ) from error


def _heading_score(row: Row, columns: Columns) -> int:
    return len({columns.role_of(cell) or cell for cell in row[1] if columns.is_heading(cell)})


def _heading(table: Table, columns: Columns) -> Row:
    rows = islice(table.rows(), _TITLE_ROWS)
    return max(rows, key=lambda row: _heading_score(row, columns), default=(1, []))


def _manifest_table(tables: list[Table], columns: Columns) -> Table:
    headings = [_heading(table, columns) for table in tables]
    complete = [
        table
        for table, (_, cells) in zip(tables, headings, strict=True)
        if set(map(columns.role_of, cells)).issuperset(columns.required)
    ]
    if len(complete) > 1 or not tables:
        names = ", ".join(repr(table.name) for table in complete)
        raise DataError(f"{len(complete)} sheets are manifests ({names}). Keep exactly one.")
    scores = [_heading_score(heading, columns) for heading in headings]
    return complete[0] if complete else tables[scores.index(max(scores))]


def _is_comment(cells: Sequence[str]) -> bool:
    return cells[0].startswith("#") and (cells[0][1:2] in ("", " ") or len(cells) == 1)


def _recording(source: Source) -> tuple[Path, object] | None:
    """What tells two spellings of one path to be the same; None if there is no such file."""
    try:
        return source.main.resolve(), source.part
    except (RecordError, OSError):
        return None


def _pattern_root(table: Path, pattern: str | None) -> Path:
    """Some data sets keep the table in a folder beside that of the signals."""
    folder = re.match(r"[^{}/]+/", pattern or "")
    above = table.absolute().parent.parent
    if folder and not (table.parent / folder[0]).is_dir() and (above / folder[0]).is_dir():
        return above
    return table.parent


class _Reader:
    def __init__(self, path: Path, columns: Columns) -> None:
        self._path, self._columns, self._settings = path, columns, columns.settings
        self._root = _pattern_root(path, columns.settings.file_pattern)
        self._lines: dict[tuple[object, ...], int] = {}
        self._owners: dict[object, tuple[int, Entry]] = {}
        self._unread: dict[str, list[tuple[int, str]]] = {}
        self._labels: set[str] = set()
        self._passed_over: dict[str, str] = {}

    def cohort(self, table: Table) -> Cohort:
        first, headings = _heading(table, self._columns)
        headings = [heading.strip() for heading in headings]
        rows = [(line, [cell.strip() for cell in cells]) for line, cells in table.rows()]
        rows = [
            (n, row) for n, row in rows if n > first and not _is_comment(row) and row != headings
        ]
        self._columns.find(first, headings, [cells for _, cells in rows])
        entries, left_out = [], {}
        for line, cells in rows:
            try:
                if not table.aligned and any(cells[len(headings) :]):
                    raise DataError(
                        f"{len(cells)} cells for {len(headings)} columns. Put a value that holds "
                        'the delimiter in quotation marks, such as "I,II,V1".'
                    )
                entry = self._entry(line, headings, cells + [""] * (len(headings) - len(cells)))
                found = self._check_listed_once(entry, line)
            except (DataError, RecordError) as error:
                raise DataError(f"line {line}: {error}") from None
            if found:
                entries.append(entry)
            else:
                left_out[entry.name] = NOT_FOUND
        if not entries:
            cause = f"no listed file is there, such as {next(iter(left_out), '')}"
            raise DataError(
                f"{cause if left_out else 'it lists no recordings'}. Give one recording a row, "
                "with its path relative to the manifest or by --data.file_pattern, and save the "
                "manifest as UTF-8."
            )
        notes = (f"{self._path.name}: {note}" for note in self._notes(entries))
        synthetic = any(entry.cell("synthetic") == "yes" for entry in entries)
        return Cohort("manifest", self._path, tuple(entries), left_out, synthetic, tuple(notes))

    def _notes(self, entries: Sequence[Entry]) -> list[str]:
        notes = [*self._columns.notes, *self._passed_over.values(), *ambiguity_notes(self._labels)]
        for name, unread in self._unread.items():
            line, cell = unread[0]
            notes.append(
                f"the {name} is not used on {len(unread)} of the lines, such as {cell[:20]!r} on "
                f"line {line}. {_PERSON_ADVICE[name]}."
            )
        return notes + rounding_notes([entry.patient for entry in entries])

    def _heeds(self, role: str, line: int, fault: str) -> bool:
        """Whether a fault counts that the first rules for tables let pass."""
        if self._settings.table_rules == 1:
            kept = "This run began under rules that pass over this, and keeps its reading"
            self._passed_over.setdefault(role, f"{kept}. Line {line}: {fault}")
        return self._settings.table_rules > 1

    def _file(self, line: int, cell: str, row: Mapping[str, str]) -> Path:
        def path(text: str) -> Path:
            def fill(field: re.Match[str]) -> str:
                own = text if field[1] == "file" else find_cell(row, field[1]) or ""
                return re.sub(r"^(\d+)\.0$", r"\1", own)

            pattern = self._settings.file_pattern
            name = re.sub(r"\{([^{}]+)\}", fill, pattern) if pattern else text
            if "\0" in name:
                raise DataError("the file name is not text. Save the manifest as UTF-8.")
            return Path(name.replace("\\", "/"))

        # A spreadsheet marks text with an apostrophe, but a file's name may start with one too.
        as_written = cell.startswith("'") and _recording(Source(self._root / path(cell)))
        if as_written and self._heeds("file", line, f"{cell} is read without its apostrophe."):
            return path(cell)
        return path(from_text_cell(cell))

    def _person(self, line: int, own: Mapping[str, str]) -> tuple[float | None, str | None]:
        read = parse_age(own.get("age")), parse_sex(own.get("sex"))
        for role, value in zip(PERSON_ROLES, read, strict=True):
            if not value and own.get(role, "unknown").lower() != "unknown":
                self._unread.setdefault(role, []).append((line, own[role]))
        return read

    def _entry(self, line: int, headings: Sequence[str], written: Sequence[str]) -> Entry:
        cells, places = list(map(from_text_cell, written)), self._columns.places
        row = {name: cell for name, cell in zip(headings, cells, strict=False) if name}
        own = {role: cells[at] for role, at in places.items() if cells[at].lower() not in _EMPTY}
        always = [*self._columns.required, *({"split"} & places.keys())]
        if missing := [role for role in always if role not in own]:
            raise DataError(f"no {missing[0]} is given. Fill it in, or remove the line.")
        patient = re.sub(r"^(\d+)\.0$", r"\1", own["patient"])  # a spreadsheet's 7.0 is 7
        if (fault := fault_in(patient)) and self._heeds("patient", line, fault):
            raise DataError(fault)
        diagnosis = None
        if "label" in own:
            self._labels.add(own["label"])
            diagnosis = read_diagnosis(own["label"], own.get("site", ""))
        options = _read_options(self._settings.row_defaults | own)
        file = self._file(line, written[places["file"]] if "file" in places else "", row)
        age, sex = self._person(line, own)
        return Entry(
            source=Source(self._root / file),
            name=file.as_posix() + _window_words(options),
            patient=patient,
            diagnosis=diagnosis,
            columns=row,
            fold=_fold(own),
            given_set=_given_set(own),
            groups=person_groups(age, sex),
            read_options=options,
            age=age,
            sex=sex,
        )

    def _check_listed_once(self, entry: Entry, line: int) -> bool:
        """Return whether its file is there."""
        assert isinstance(entry.source, Source)
        found, options = _recording(entry.source), entry.read_options
        recording = found or (entry.path, None)
        window = recording, options.get("start", 0), options.get("duration")
        if (earlier := self._lines.setdefault(window, line)) != line:
            raise DataError(f"{entry.name} is on line {earlier} already. Remove one of them.")
        _check_consistent(entry, line, recording, self._owners)
        return found is not None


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
            f"{entry.fold} here. Keep each patient in one fold, or add --data.columns.fold null."
        )
    if first.given_set != entry.given_set:
        raise DataError(
            f"patient {entry.patient!r} is in the {first.given_set} set on line {first_line} and "
            f"in the {entry.given_set} set here. Keep each patient in one, or add "
            "--data.columns.split null to draw a new split by patient."
        )
    if first.fold is None:
        owners[entry.patient.casefold()] = (line, entry)


def _window_words(options: Mapping[str, Any]) -> str:
    if "start" not in options and "duration" not in options:
        return ""
    start = options.get("start", 0)
    end = f"{start + options['duration']:.10g}" if "duration" in options else ""
    return f" [{start:.10g}-{end} s]"


def _fold(row: Mapping[str, str]) -> int | None:
    fold = _number(row, "fold")
    if fold is not None and not fold.is_integer():
        raise DataError(f"fold {row['fold']!r} is not a whole number.")
    return None if fold is None else int(fold)


def _given_set(row: Mapping[str, str]) -> str | None:
    if "split" in row and word_key(row["split"]) not in SETS:
        raise DataError(
            f"the split is {row['split']!r}. Write train, validation or test. For numbered folds "
            "add --data.columns.fold COLUMN, and to ignore the column --data.columns.split null."
        )
    return SETS.get(word_key(row.get("split", "")))


def _number(row: Mapping[str, str], column: str) -> float | None:
    if column not in row:
        return None
    text = row[column].lower()
    for unit in ROLE_UNITS.get(column, ()):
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
