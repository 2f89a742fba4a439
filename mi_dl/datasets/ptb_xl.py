"""PTB-XL, whose labels are SCP statements in ptbxl_database.csv."""

import csv
import json
import re
from collections.abc import Mapping
from pathlib import Path, PurePosixPath

from mi_dl.datasets.cohort import Cohort, Entry, person_groups
from mi_dl.errors import DataError
from mi_dl.records.demographics import parse_age
from mi_dl.records.source import Source
from mi_dl.targets.infarction import TEN_SITES, Diagnosis

DATABASE = "ptbxl_database.csv"
_STATEMENTS = "scp_statements.csv"
_CLASS_COLUMNS = {"superclass": "diagnostic_class", "subclass": "diagnostic_subclass"}
# For each of those columns, the class of each diagnostic statement.
Classes = Mapping[str, Mapping[str, str]]
# The 14 statements of the diagnostic class MI.
MI_CODES = frozenset(
    {"AMI", "ALMI", "ASMI", "IMI", "ILMI", "IPLMI", "IPMI", "LMI", "PMI"}
    | {"INJAS", "INJAL", "INJIN", "INJLA", "INJIL"}
)
# Findings that can pass for an infarct, or hide one.
_MIMICS = {
    "left bundle branch block": {"CLBBB", "ILBBB"},
    "right bundle branch block": {"CRBBB", "IRBBB"},
    "left ventricular hypertrophy": {"LVH"},
    "pacing": {"PACE"},
}


def _groups(row: Mapping[str, str], codes: Mapping[str, float], mi: bool) -> dict[str, str]:
    groups = {mimic: "yes" for mimic, signs in _MIMICS.items() if not signs.isdisjoint(codes)}
    sex = {"0": "male", "1": "female"}.get(row.get("sex", ""))
    groups |= person_groups(float(row["age"]) if row.get("age") else None, sex)
    if mi:
        stage = row.get("infarction_stadium1") or "unknown"
        groups["infarct stage"] = stage.removeprefix("Stadium ")
    return groups


def _context(row: Mapping[str, str], groups: Mapping[str, str]) -> list[str]:
    """Sex, age and the words of the cardiologist's report, which says more than the codes do."""
    words = sorted(set(re.findall(r"[^\W\d_]{4,}", (row.get("report") or "").lower())))
    return [*(f"{key} {groups[key]}" for key in ("sex", "age") if key in groups), *words]


def _entry(root: Path, row: Mapping[str, str], rate: int, classes: Classes) -> Entry:
    name = row["filename_lr" if rate == 100 else "filename_hr"]
    if name.startswith("/") or ".." in PurePosixPath(name).parts:
        raise ValueError(f"the file name {name} leaves the folder")
    codes = json.loads(row["scp_codes"].replace("'", '"'))
    infarcts = MI_CODES.intersection(codes)
    sites = tuple(site for site in TEN_SITES if site in infarcts)
    groups = _groups(row, codes, bool(infarcts))
    diagnosis = Diagnosis(
        mi=bool(infarcts),
        site=sites[0] if len(sites) == len(infarcts) == 1 else None,
        sites=sites,
        healthy="NORM" in codes and not infarcts,
        # A likelihood of 0 means that none was stated.
        likelihood=max((float(codes[code] or 100) / 100 for code in infarcts), default=1.0),
        statements=(*codes, *_context(row, groups)),
    )
    # As in the public benchmark, a record without any class is not labelled for that column.
    labels = {
        column: "+".join(sorted({own[code] for code in codes if code in own}))
        for column, own in classes.items()
    }
    return Entry(
        Source(root / f"{name}.hea"),
        name,
        patient=str(int(float(row["patient_id"]))),
        diagnosis=diagnosis,
        columns={**row, **labels, "statements": "+".join(sorted(codes))},
        fold=int(row["strat_fold"]),
        groups=groups,
        age=parse_age(row.get("age")),
        sex=groups.get("sex"),
    )


def _diagnostic_classes(root: Path) -> Classes:
    if not (table := root / _STATEMENTS).is_file():
        return {}
    with table.open(encoding="utf-8-sig", errors="replace", newline="") as stream:
        rows = list(csv.DictReader(stream))
    return {
        column: {row[""]: row[heading] for row in rows if row.get(heading) and row.get("")}
        for column, heading in _CLASS_COLUMNS.items()
    }


def read_ptb_xl(root: Path, rate: int) -> Cohort:
    """Every record of the table whose header at `rate` Hz is present."""
    table = root / DATABASE
    entries, left_out, classes = [], {}, _diagnostic_classes(root)
    with table.open(encoding="utf-8-sig", errors="replace", newline="") as stream:
        reader = csv.DictReader(stream)
        try:
            for row in reader:
                entry = _entry(root, row, rate, classes)
                if entry.path.exists():
                    entries.append(entry)
                else:
                    left_out[entry.name] = f"not downloaded at {rate} Hz"
        except (KeyError, ValueError, TypeError, AttributeError, csv.Error) as error:
            raise DataError(
                f"{table}, line {reader.line_num}: not as PhysioNet publishes it ({error!r}). "
                "Fetch it again with `mi-dl download ptb-xl`."
            ) from error
    return Cohort("ptb-xl", root, tuple(entries), left_out)
