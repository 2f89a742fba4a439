"""The PhysioNet Challenge 2021 set, whose labels are SNOMED codes in the headers.

Its folders differ from release to release, so a record's source is read from its name.
"""

import re
from pathlib import Path

from mi_dl.datasets.cohort import Cohort, Entry, person_groups
from mi_dl.errors import RecordError
from mi_dl.records.demographics import stated_in
from mi_dl.records.reader import read_comments
from mi_dl.records.source import Source
from mi_dl.targets.infarction import Diagnosis

_NAME = re.compile(r"[AIQS]\d{4}|(?:E|HR|JS)\d{5}")
# As deep as training/georgia/g1/E00001.hea.
_DEPTH = 4
_HOSPITALS = {"E": "Georgia", "Q": "CPSC-Extra", "JS": "Chapman-Shaoxing"}
_FIRST_OF_NINGBO = "JS10647"
# The duplicates carry no patient numbers, so neither a split nor a model's list of the patients
# that it has seen could keep them apart from their originals, or from each other.
_UNUSED = {
    "S": "a duplicate of PTB without its patient numbers; use PTB itself",
    "HR": "a duplicate of PTB-XL without its patient numbers; use PTB-XL itself",
    "A": "CPSC 2018 was not labelled for MI",
    "I": "INCART has 30-minute Holter records, several a patient, without patient numbers",
}
# Where release 1.0.3 keeps the other sources.
USED_FOLDERS = tuple(
    f"training/{folder}/" for folder in ("chapman_shaoxing", "cpsc_2018_extra", "georgia", "ningbo")
)

_ANTERIOR_MI = "54329005"
# Unspecified, old, acute and anterior.
_MI_CODES = frozenset({"164865005", "164867002", "57054005", _ANTERIOR_MI})
_SINUS_RHYTHM = "426783006"
# PTB-XL's names, so that the auxiliary task learns one finding from both sets.
_SCP_CODES = {
    **dict.fromkeys(("164909002", "733534002"), "CLBBB"),
    "251120003": "ILBBB",
    **dict.fromkeys(("10370003", "251266004", "251268003"), "PACE"),
    "164873001": "LVH",
    "89792004": "RVH",
    **dict.fromkeys(("74390002", "195060002"), "WPW"),
}
_MIMICS = {
    "left bundle branch block": {"CLBBB", "ILBBB"},
    "right bundle branch block": {"59118001", "713427006", "713426002"},
    "left ventricular hypertrophy": {"LVH"},
    "pacing": {"PACE"},
}


def headers(root: Path) -> list[Path]:
    """In the order of their names, which is the same in every layout."""
    found = (path for depth in range(_DEPTH) for path in root.glob("*/" * depth + "*.hea"))
    return sorted((path for path in found if _NAME.fullmatch(path.stem)), key=lambda p: (p.stem, p))


def _prefix(name: str) -> str:
    return name.rstrip("0123456789")


def _hospital(name: str) -> str:
    prefix = _prefix(name)
    return "Ningbo" if prefix == "JS" and name >= _FIRST_OF_NINGBO else _HOSPITALS[prefix]


def _entry(source: Source, name: str) -> Entry | str:
    """The labelled record, or the reason why there is none."""
    try:
        comments = read_comments(source)
    except RecordError as error:
        return str(error)
    diagnoses = [line for line in comments if re.match(r"\s*dx\s*:", line, re.IGNORECASE)]
    codes = set(re.findall(r"\d{6,}", " ".join(diagnoses)))
    if not codes:
        return "no SNOMED code in the header"
    if len(source.files()) < 2:
        return "not downloaded"

    infarcts = codes & _MI_CODES
    healthy = codes == {_SINUS_RHYTHM}
    statements = {"NORM"} if healthy else {_SCP_CODES.get(code, code) for code in codes}
    age, sex = stated_in(comments)
    groups = {mimic: "yes" for mimic, signs in _MIMICS.items() if signs & statements}
    diagnosis = Diagnosis(
        mi=bool(infarcts),
        # Beside another MI code, the anterior infarct may not be the only one.
        site="AMI" if infarcts == {_ANTERIOR_MI} else None,
        sites=("AMI",) if _ANTERIOR_MI in infarcts else (),
        healthy=healthy,
        statements=tuple(sorted(statements)),
    )
    groups |= {"hospital": _hospital(name), **person_groups(age, sex)}
    return Entry(source, name, name, diagnosis, groups=groups, age=age, sex=sex)


def read_challenge(root: Path, found: list[Path]) -> Cohort:
    """The records of `found`, the `headers` of `root`. Each counts as a patient of its own."""
    entries: dict[str, Entry] = {}
    left_out = {}
    for header in found:
        name = header.stem
        if name in entries:
            left_out[header.relative_to(root).as_posix()] = "a duplicate of the record"
            continue
        result = _UNUSED.get(_prefix(name)) or _entry(Source(header), name)
        if isinstance(result, str):
            left_out[name] = result
        else:
            entries[name] = result
            left_out.pop(name, None)
    return Cohort("challenge", root, tuple(entries.values()), left_out)
