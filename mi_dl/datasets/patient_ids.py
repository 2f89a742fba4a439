"""Patients' identifiers that would merge different people, and so spoil a split in silence."""

import re

from mi_dl.targets.cells import BLANKS, NO_CLASS

_SCIENTIFIC = re.compile(r"\d(?:[.,](\d+))?[eE]\+(\d+)")
# A spreadsheet keeps 15 digits of a number, and writes zeros for the rest.
_KEPT_DIGITS = 15
_AS_TEXT = "Export the identifiers again from their source, with the column formatted as text."


def fault_in(patient: str) -> str | None:
    """Why this cannot stand for one person, with the remedy."""
    if patient.lower() in (*BLANKS, NO_CLASS):
        return f"{patient!r} names no patient. Give one, or leave the record out."
    match = _SCIENTIFIC.fullmatch(patient)
    if match and len(match[1] or "") < int(match[2]):
        return (
            f"a spreadsheet has rounded the patient's ID to {patient}, so different patients may "
            f"now share one. {_AS_TEXT}"
        )
    return None


def rounding_notes(patients: list[str]) -> list[str]:
    """One long number may end in zeros by chance, but hardly all of them."""
    long = {one for one in patients if one.isdecimal() and len(one) > _KEPT_DIGITS}
    if len(long) < 2 or any(one[_KEPT_DIGITS:].strip("0") for one in long):
        return []
    return [
        f"The patients' IDs, such as {min(long)}, all have zeros after the 15th digit, as when a "
        f"spreadsheet has rounded them. Different patients may then share one. {_AS_TEXT}"
    ]
