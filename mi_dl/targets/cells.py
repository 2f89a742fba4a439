"""The cells of a data set's table, as text, and the classes that they name."""

import re
import unicodedata
from collections.abc import Mapping

from mi_dl.targets.kinds import Label

# Not "none", which may well be a class.
BLANKS = ("", "-", "?", "na", "n/a", "#n/a", "nan", "nat", "<na>", "null")
NO_CLASS = "none"
SEPARATORS = re.compile(r"[+,;|]")
# The negative and the positive class of a binary target that needs no `classes`.
YES_AND_NO = (("0", "1"), ("no", "yes"), ("false", "true"))
TRUTH_OF = {word: bool(index) for pair in YES_AND_NO for index, word in enumerate(pair)}


def plain(cell: str) -> str:
    """Without outer spaces, and without the .0 that tables add to a whole number."""
    text = cell.strip()
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", text) if text.endswith("0") else text


def class_key(cell: str) -> str:
    """Equal for two spellings of one class. YAML reads no and yes as false and true."""
    key = " ".join(plain(unicodedata.normalize("NFKC", cell)).casefold().split())
    return {"no": "false", "yes": "true"}.get(key, key)


def is_blank(cell: str) -> bool:
    return cell.strip().lower() in BLANKS


def parts_of(cell: str) -> list[str]:
    """The classes that a cell joins, as AF+PVC does. In ER+ the sign is part of the name."""
    parts = [plain(part) for part in SEPARATORS.split(plain(cell).strip(",;|"))]
    return parts if all(parts) else [plain(cell)]


def find_cell(row: Mapping[str, str], column: str) -> str | None:
    """By its heading, in any case; None if the row has no such column."""
    if column in row:
        return row[column]
    wanted = column.casefold()
    return next((cell for heading, cell in row.items() if heading.casefold() == wanted), None)


def label_cell(label: Label | None) -> bool | str:
    """A prediction's label, as a table holds it."""
    if isinstance(label, list):
        return "+".join(label) or NO_CLASS
    return "" if label is None else label
