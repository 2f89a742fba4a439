"""The PTB Diagnostic ECG Database, whose labels are comments in the headers."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from mi_dl.datasets.cohort import Cohort, Entry, person_groups
from mi_dl.errors import RecordError
from mi_dl.records.reader import read_comments
from mi_dl.records.source import Source
from mi_dl.targets.infarction import Diagnosis

SYNTHETIC_MARK = "Source: synthetic"
SITE_NAMES = {
    "anterior": "AMI",
    "antero-lateral": "ALMI",
    "antero-septal": "ASMI",
    "inferior": "IMI",
    "infero-lateral": "ILMI",
    "infero-postero-lateral": "IPLMI",
    "infero-posterior": "IPMI",
    "lateral": "LMI",
    "posterior": "PMI",
    "postero-lateral": "PLMI",
}
_TYPOS = {"infero-latera": "infero-lateral", "infero-poster-lateral": "infero-postero-lateral"}


@dataclass(frozen=True)
class PtbLabel:
    """`mi` is None for a patient who is neither an MI case nor a healthy control."""

    diagnosis: str
    mi: bool | None
    site: str | None


def _fields(comments: Iterable[str]) -> dict[str, str]:
    pairs = (comment.lstrip("# ").partition(":") for comment in comments)
    return {key.strip().lower(): value.strip() for key, _, value in pairs}


def parse_label(comments: Iterable[str]) -> PtbLabel:
    """Only the acute infarct gives a site; a former one alone counts for detection."""
    fields = _fields(comments)
    diagnosis = fields.get("reason for admission") or "n/a"
    mi = {"myocardial infarction": True, "healthy control": False}.get(diagnosis.lower())
    acute = fields.get("acute infarction (localization)", "").lower()
    return PtbLabel(diagnosis, mi, SITE_NAMES.get(_TYPOS.get(acute, acute)) if mi else None)


def _age_and_sex(comments: Iterable[str]) -> tuple[int | None, str | None]:
    fields = _fields(comments)
    age, sex = fields.get("age", ""), fields.get("sex", "").lower()
    return int(age) if age.isdecimal() else None, sex if sex in ("male", "female") else None


def headers(root: Path) -> list[Path]:
    return sorted(root.glob("patient*/[!.]*.hea"))


def read_ptb(root: Path, all_controls: bool) -> Cohort:
    """With `all_controls`, patients with another diagnosis are controls too."""
    entries, left_out, synthetic = [], {}, False
    index = root / "RECORDS"
    listed = index.read_text(errors="replace").split() if index.is_file() else []
    not_found = dict.fromkeys(listed, "not downloaded")

    for header in headers(root):
        patient = header.parent.name
        name = f"{patient}/{header.stem}"
        not_found.pop(name, None)
        source = Source(header)
        try:
            comments = read_comments(source)
        except RecordError as error:
            left_out[name] = str(error)
            continue
        synthetic |= any(SYNTHETIC_MARK in comment for comment in comments)
        label = parse_label(comments)
        if label.diagnosis.lower() == "n/a":
            left_out[name] = "no diagnosis in the header"
        elif label.mi is None and not all_controls:
            left_out[name] = f"neither MI nor healthy: {label.diagnosis}"
        else:
            sites = (label.site,) if label.site else ()
            diagnosis = Diagnosis(bool(label.mi), label.site, sites, healthy=label.mi is False)
            age, sex = _age_and_sex(comments)
            groups = person_groups(age, sex)
            entries.append(Entry(source, name, patient, diagnosis, groups=groups, age=age, sex=sex))
    return Cohort("ptb", root, tuple(entries), left_out | not_found, synthetic)
