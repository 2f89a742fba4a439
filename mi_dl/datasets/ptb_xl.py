"""PTB-XL, whose labels are SCP statements in ptbxl_database.csv."""

import csv
import json
import re
from collections.abc import Mapping
from pathlib import Path, PurePosixPath

from mi_dl.datasets.cohort import TEN_SITES, Cohort, Entry, age_group
from mi_dl.errors import DataError
from mi_dl.records.demographics import parse_age
from mi_dl.records.source import Source

DATABASE = "ptbxl_database.csv"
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
    if sex := {"0": "male", "1": "female"}.get(row.get("sex", "")):
        groups["sex"] = sex
    if row.get("age"):
        groups["age"] = age_group(float(row["age"]))
    if mi:
        stage = row.get("infarction_stadium1") or "unknown"
        groups["infarct stage"] = stage.removeprefix("Stadium ")
    return groups


def _context(row: Mapping[str, str], groups: Mapping[str, str]) -> list[str]:
    """Sex, age and the words of the cardiologist's report, which says more than the codes do."""
    words = sorted(set(re.findall(r"[^\W\d_]{4,}", (row.get("report") or "").lower())))
    return [*(f"{key} {groups[key]}" for key in ("sex", "age") if key in groups), *words]


def _entry(root: Path, row: Mapping[str, str], rate: int) -> Entry:
    name = row["filename_lr" if rate == 100 else "filename_hr"]
    if name.startswith("/") or ".." in PurePosixPath(name).parts:
        raise ValueError(f"the file name {name} leaves the folder")
    codes = json.loads(row["scp_codes"].replace("'", '"'))
    infarcts = MI_CODES.intersection(codes)
    sites = tuple(site for site in TEN_SITES if site in infarcts)
    groups = _groups(row, codes, bool(infarcts))
    return Entry(
        Source(root / f"{name}.hea"),
        name,
        patient=str(int(float(row["patient_id"]))),
        mi=bool(infarcts),
        site=sites[0] if len(sites) == len(infarcts) == 1 else None,
        sites=sites,
        healthy="NORM" in codes and not infarcts,
        fold=int(row["strat_fold"]),
        # A likelihood of 0 means that none was stated.
        likelihood=max((float(codes[code] or 100) / 100 for code in infarcts), default=1.0),
        statements=(*codes, *_context(row, groups)),
        groups=groups,
        age=parse_age(row.get("age")),
        sex=groups.get("sex"),
    )


def read_ptb_xl(root: Path, rate: int) -> Cohort:
    """Every record of the table whose header at `rate` Hz is present."""
    table = root / DATABASE
    entries, left_out = [], {}
    with table.open(encoding="utf-8-sig", errors="replace", newline="") as stream:
        reader = csv.DictReader(stream)
        try:
            for row in reader:
                entry = _entry(root, row, rate)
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
