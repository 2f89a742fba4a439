"""Which of a table's columns is the file, the patient, the label and so on."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from mi_dl.datasets.diagnoses import word_key
from mi_dl.datasets.table_settings import ROLES, TableSettings, Wanted
from mi_dl.errors import DataError, misspelling_of
from mi_dl.records.units import split_unit
from mi_dl.targets.cells import is_blank

ROLE_UNITS = {"fs": ("hz",), "start": ("s", "sec"), "duration": ("s", "sec")}
# These only add to a row, so nothing about them is a reason to refuse a manifest.
PERSON_ROLES = ("age", "sex")
_SPELLINGS = {role: role for role in ROLES if role != "split"}
_SPELLINGS |= dict.fromkeys(("path", "filename", "filepath"), "file")
_SPELLINGS |= dict.fromkeys(("patientid", "subject", "subjectid"), "patient")
_SPELLINGS |= dict.fromkeys(("samplingrate", "samplerate"), "fs")
_SPELLINGS |= dict.fromkeys(("ageyears", "ageinyears", "patientage"), "age")
_SPELLINGS |= dict.fromkeys(("gender", "patientsex"), "sex")

SETS = dict.fromkeys(("train", "training"), "train")
SETS |= dict.fromkeys(("validation", "val", "valid", "validate", "dev"), "validation")
SETS |= dict.fromkeys(("test", "testing", "holdout", "heldout"), "test")
# One slip from "site", and columns in their own right.
_OTHER_WORDS = ("side", "size")
_OTHER_FOLDS = ("stratfold", "stratifiedfold", "cvfold", "kfold", "foldid", "foldnumber")
_MAY_BE_A_SPLIT = re.compile(
    r".*(split|fold|partition|holdout|heldout).*|(is|in)?(train|test|val|valid)(ing|ation)?(set)?"
    r"|(sub)?set"
)


def _role_by_name(heading: str) -> str | None:
    name, unit = split_unit(re.sub(r"\((?:y|yrs?|years)\)", "", heading))
    role = _SPELLINGS.get(word_key(name))
    return role if not unit or unit.lower() in ROLE_UNITS.get(role or "", ()) else None


@dataclass
class Columns:
    """The place of each role's column.

    Attributes:
        notes: what the reader of the results must know about how the table was read.
    """

    settings: TableSettings
    wanted: Wanted
    places: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def required(self) -> list[str]:
        needs_file = not self.settings.file_pattern or "file" in self.settings.pattern_fields
        needs_label = self.wanted.diagnosis and not self.wanted.targets
        return [*["file"] * needs_file, "patient", *["label"] * needs_label]

    @property
    def _named(self) -> set[str]:
        """The headings that the settings give a meaning of their own."""
        mapped = filter(None, self.settings.columns.values())
        fields = set(self.settings.pattern_fields) - {"file"}
        return {name.casefold() for name in (*self.wanted.columns, *mapped, *fields)}

    def role_of(self, heading: str) -> str | None:
        mapped, own = self.settings.columns, heading.strip().casefold()
        for chosen, column in mapped.items():
            if column and column.strip().casefold() == own:
                return chosen
        role = _role_by_name(heading)
        if role in ("label", "site") and (own in self._named or not self.wanted.diagnosis):
            return None
        return None if role in mapped or (role == "file" and role not in self.required) else role

    def is_heading(self, cell: str) -> bool:
        return bool(_role_by_name(cell)) or cell.strip().casefold() in self._named

    def find(self, line: int, headings: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
        roles = list(map(self.role_of, headings))
        for role in dict.fromkeys(filter(None, roles)):
            own = [heading for heading, its in zip(headings, roles, strict=True) if its == role]
            if len(own) == 1:
                self.places[role] = roles.index(role)
            elif role in PERSON_ROLES:
                self.notes.append(f"several columns give the {role}, so none is used.")
            else:
                raise DataError(
                    f"line {line} has two columns for {role!r}: {own[0]!r} and {own[1]!r}. Choose "
                    f"one, as with --data.columns.{role} {own[1]}."
                )
        named = self._named
        free = [n for n, role in enumerate(roles) if not (role or headings[n].casefold() in named)]
        self._check_spelling(line, [headings[place] for place in free])
        self._check_present(line, headings)
        for place in free:
            cells = {row[place] for row in rows if place < len(row) and not is_blank(row[place])}
            self._look_for_split(place, headings, cells)

    def _check_spelling(self, line: int, others: Sequence[str]) -> None:
        """Ignoring a misspelt optional column would silently drop what it says."""
        unused = () if self.wanted.diagnosis else ("label", "site")
        settled = {*self.places, *self.settings.columns, *PERSON_ROLES, "split", *unused}
        absent = [role for role in ROLES if role not in settled]
        for heading in others:
            word = word_key(split_unit(heading)[0])
            if word in _OTHER_WORDS:
                continue
            if near := word if word in absent else misspelling_of(word, absent):
                raise DataError(
                    f"line {line} has the unknown column {heading!r}. Did you mean '{near}'? If "
                    f"not, add --data.columns.{near} null."
                )

    def _check_present(self, line: int, headings: Sequence[str]) -> None:
        own = [heading.casefold() for heading in headings]
        has = f"Its columns are {', '.join(filter(None, headings))[:400]}."
        for name in self._named:
            if own.count(name) > 1:
                raise DataError(f"line {line} has two columns {name!r}. Remove or rename one.")
        mapped = filter(None, self.settings.columns.values())
        for name in (*mapped, *(set(self.settings.pattern_fields) - {"file"})):
            if name.strip().casefold() not in own:
                raise DataError(
                    f"line {line} has no column {name!r}, which the settings name. {has}"
                )
        if missing := [role for role in self.required if role not in self.places]:
            options = " ".join(f"--data.columns.{role} COLUMN" for role in missing)
            other_labels = " A label other than MI needs --target COLUMN." * ("label" in missing)
            raise DataError(
                f"line {line} has no column {' or '.join(map(repr, missing))}. {has} Say which to "
                f"use, with {options}.{other_labels}"
            )

    def _look_for_split(self, place: int, headings: Sequence[str], cells: set[str]) -> None:
        """Records that a table marks for testing must not be trained on in silence."""
        heading, key = headings[place], word_key(headings[place])
        names_sets = bool(cells) and all(word_key(cell) in SETS for cell in cells)
        role = "split" if names_sets or key == "split" else "fold" if key in _OTHER_FOLDS else None
        if not (role or _MAY_BE_A_SPLIT.fullmatch(key)) or not cells:
            return
        if self.settings.columns.get(role or "split", heading) is None:
            return  # the user has turned it off
        used = [headings[self.places[one]] for one in ("split", "fold") if one in self.places]
        if self.settings.table_rules == 1:
            self.notes.append(
                f"the column {heading!r} may be a split, but this run began under rules that "
                "ignore it, and keeps its own split. A new run would heed it."
            )
        elif role and not used:
            self.places[role] = place
        else:
            instead = f", as the split goes by {used[0]!r}" if used else ""
            self.notes.append(
                f"the column {heading!r} may be a split, and is not used{instead}. To use it, add "
                f"--data.columns.split {heading} for train, validation and test, or "
                f"--data.columns.fold {heading} for numbers."
            )
