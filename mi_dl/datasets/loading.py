"""Recognise the kind of data set in a folder and read its cohort."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from mi_dl.datasets import challenge, ptb, ptb_xl
from mi_dl.datasets.cohort import Cohort, Entry
from mi_dl.datasets.combining import combine
from mi_dl.datasets.manifest import read_manifest
from mi_dl.datasets.table_settings import MI_ALONE, TableSettings, Wanted
from mi_dl.errors import DataError, UsageError
from mi_dl.targets.infarction import SIX_SITES, TEN_SITES

_MANIFEST_NAMES = ("manifest.csv", "manifest.tsv", "manifest.xlsx")


@dataclass(frozen=True)
class DataSettings(TableSettings):
    """These settings say which records to use, and how to read them.

    A *manifest* is a table of your own with a row for each recording.

    Args:
        root: This is where the data is. Give a folder of PTB, PTB-XL or the PhysioNet Challenge
            2021, a manifest, or a folder that holds `manifest.csv`. To combine data sets, repeat
            `--data.root`, or give a list in a config file.
        controls: This chooses the ECGs that count as "no MI". `all` takes every ECG without MI, as
            a clinic would see them. `healthy` takes only healthy ones, as the papers do. `auto`
            means `healthy` for PTB, and `all` for other data.
        rate: PTB-XL is read at this sampling rate, in Hz. Other data sets ignore it.
        folds: Only the records of these folds are used, as in `1-9`. With null, all are used. Among
            several data sets, one that has no folds is used whole.
        sites: This chooses the sites of MI that the localizer tells apart. `six` are anterior
            (AMI), anterolateral (ALMI), anteroseptal (ASMI), inferior (IMI), inferolateral (ILMI)
            and inferoposterolateral (IPLMI). `ten` adds inferoposterior (IPMI), lateral (LMI),
            posterior (PMI) and posterolateral (PLMI).
        cache: The prepared inputs are kept in this folder, so that later runs can use them again.
            With null it is `$MI_DL_CACHE` if that is set, and otherwise `mi_dl` in
            `$XDG_CACHE_HOME` or in `~/.cache`.
        subgroups: The metrics are also reported for each value of these columns, such as
            `hospital`.
        covariates: List `age`, `sex` or both to give them to the model. Age is in years, and sex is
            0 for female and 1 for male. A missing age counts as 60, and a missing sex as 0.5. A
            network gets them as a second input, and a model of handcrafted features as further
            features.
    """

    root: str | tuple[str, ...] | None = None
    controls: Literal["auto", "all", "healthy"] = "auto"
    rate: Literal[100, 500] = 100
    folds: tuple[int, ...] | None = None
    sites: Literal["six", "ten"] = "six"
    cache: str | None = None
    subgroups: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(set(self.covariates) & {"age", "sex"}) < len(self.covariates):
            raise UsageError(
                f"data.covariates may name age and sex, each once, not {list(self.covariates)}."
            )
        if isinstance(self.root, list | tuple):
            roots = tuple(map(str, self.root))
            object.__setattr__(self, "root", roots[0] if len(roots) == 1 else roots or None)

    @property
    def roots(self) -> tuple[str, ...]:
        if isinstance(self.root, tuple):
            return self.root
        return (self.root,) if self.root else ()

    @property
    def site_names(self) -> tuple[str, ...]:
        return SIX_SITES if self.sites == "six" else TEN_SITES


def _manifest_in(folder: Path) -> Path | None:
    return next((folder / name for name in _MANIFEST_NAMES if (folder / name).is_file()), None)


def _advice_for(root: Path) -> str:
    """A download often unpacks into a folder of its own."""
    marks = (*_MANIFEST_NAMES, ptb_xl.DATABASE, "patient001")
    below = [
        path.parent for depth in (1, 2, 3) for m in marks for path in root.glob("*/" * depth + m)
    ]
    if below:
        return f"There is one below it: use --data.root {below[0]}"
    if tables := sorted(root.glob("*.csv")) or sorted(root.glob("*/*.csv")):
        return f"If a table lists the recordings, give its own path, as in --data.root {tables[0]}"
    return (
        f"Point --data.root at a folder that holds patient001/ (PTB), {ptb_xl.DATABASE} (PTB-XL), "
        "records such as JS00001.hea (the Challenge 2021) or manifest.csv (your own records)."
    )


def _read(root: Path, settings: DataSettings, wanted: Wanted) -> Cohort:
    if not root.exists():
        raise DataError(f"{root}: no such folder. Check --data.root, or run `mi-dl download`.")
    if manifest := root if root.is_file() else _manifest_in(root):
        return read_manifest(manifest, settings, wanted)
    if (root / ptb_xl.DATABASE).is_file():
        return ptb_xl.read_ptb_xl(root, settings.rate)
    if ptb.headers(root):
        return ptb.read_ptb(root, all_controls=settings.controls == "all")
    if headers := challenge.headers(root):
        return challenge.read_challenge(root, headers)
    raise DataError(f"{root}: no data set here. {_advice_for(root)}")


def _reason_to_leave_out(entry: Entry, settings: DataSettings) -> str | None:
    if settings.folds is not None and entry.fold not in settings.folds:
        return "not in data.folds"
    own = entry.diagnosis
    if settings.controls == "healthy" and own and not (own.mi or own.healthy):
        return "neither MI nor healthy"
    return None


def _open(root: Path, settings: DataSettings, wanted: Wanted) -> Cohort:
    try:
        return _read(root, settings, wanted)
    except OSError as error:
        raise DataError(
            f"{error.filename or root}: cannot read ({error.strerror}). Check its permissions."
        ) from error


def _has_folds(cohort: Cohort) -> bool:
    return any(entry.fold is not None for entry in cohort.entries)


def select_records(cohort: Cohort, settings: DataSettings) -> Cohort:
    reasons = {entry.name: _reason_to_leave_out(entry, settings) for entry in cohort.entries}
    cohort = replace(
        cohort,
        entries=tuple(entry for entry in cohort.entries if not reasons[entry.name]),
        left_out={**cohort.left_out, **{name: why for name, why in reasons.items() if why}},
    )
    if not cohort.entries:
        raise DataError(
            f"{cohort.root}: no usable record. Check the data settings.\n{cohort.account()}"
        )
    return cohort


def load_cohort(settings: DataSettings, wanted: Wanted = MI_ALONE) -> Cohort:
    if not settings.roots or not all(settings.roots):
        raise UsageError("No data given. Add --data.root DIR.")
    roots = [Path(root).expanduser() for root in settings.roots]
    cohorts = [_open(root, settings, wanted) for root in roots]
    if settings.describes_a_table and all(cohort.kind != "manifest" for cohort in cohorts):
        raise UsageError(
            "data.columns, file_pattern, fs, units and leads are for a table of your own, and "
            f"{roots[0]} holds {cohorts[0].kind}. Leave them out, or give the table's own path."
        )
    # data.folds chooses within the roots that have folds, and leaves the others whole.
    foldless = replace(settings, folds=None) if any(map(_has_folds, cohorts)) else settings
    selected = [
        select_records(cohort, settings if _has_folds(cohort) else foldless) for cohort in cohorts
    ]
    return selected[0] if len(selected) == 1 else combine(selected)
