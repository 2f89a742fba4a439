"""What a run asks of a user's table."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from mi_dl.errors import UsageError, did_you_mean
from mi_dl.targets.infarction import MI
from mi_dl.targets.settings import Targets, table_columns
from mi_dl.targets.target import Target

# What a manifest's columns can stand for.
ROLES = (
    *("file", "patient", "label", "site", "fold", "split"),
    *("fs", "units", "leads", "start", "duration", "layout", "age", "sex"),
)


@dataclass(frozen=True, kw_only=True)
class TableSettings:
    """How a data set's own table is read as a manifest.

    Args:
        columns: This maps a manifest's columns to the headings of your table, as in
            `--data.columns.file ecg_path`. The heading null ignores that column. You can map
            `file`, `patient`, `label`, `site`, `fold`, `split`, `fs`, `units`, `leads`, `start`,
            `duration`, `layout`, `age` and `sex`.
        file_pattern: Each recording's path is built from this pattern, such as `records/{file}.h5`,
            by filling in `{file}` or any other `{column}`. The path is relative to the table's
            folder. If its first folder exists only one level higher, it is relative to that level.
        fs: This is the sampling rate, in Hz, for the rows of a manifest that give none.
        units: This is the unit of amplitude (`mV`, `uV` or `V`) for the rows of a manifest that
            give none.
        leads: These are the names of the leads, in order, for the rows of a manifest that give
            none.
        table_rules: This is the version of the rules for reading a manifest. Leave it at 2. A run
            that began under the more lenient rules of an earlier release resumes with 1, so that it
            keeps its records and its split.
    """

    columns: Mapping[str, str | None] = field(default_factory=dict)
    file_pattern: str | None = None
    fs: float | None = None
    units: str | None = None
    leads: tuple[str, ...] | None = None
    table_rules: Literal[1, 2] = 2

    def __post_init__(self) -> None:
        for role in self.columns.keys() - set(ROLES):
            raise UsageError(f"Unknown setting 'data.columns.{role}'. {did_you_mean(role, ROLES)}")
        if self.file_pattern is not None and not self.pattern_fields:
            raise UsageError(
                "data.file_pattern must name columns in braces, as records/{file}.h5 does, not "
                f"{self.file_pattern!r}."
            )

    @property
    def pattern_fields(self) -> list[str]:
        return re.findall(r"\{([^{}]+)\}", self.file_pattern or "")

    @property
    def row_defaults(self) -> dict[str, str]:
        """As the cells of a manifest would give them."""
        leads = self.leads and ",".join(self.leads)
        given = {"fs": self.fs, "units": self.units, "leads": leads}
        return {role: str(value) for role, value in given.items() if value is not None}

    @property
    def describes_a_table(self) -> bool:
        return bool(self.columns or self.file_pattern or self.row_defaults)


@dataclass(frozen=True)
class Wanted:
    """The labels that a run reads.

    Attributes:
        diagnosis: whether `label` and `site` are those of MI.
        targets: the columns of the user's own targets.
        groups: the columns that results or the split go by.
    """

    diagnosis: bool = True
    targets: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()

    @classmethod
    def by_settings(cls, targets: Targets, groups: Iterable[str] = ()) -> "Wanted":
        return cls(MI.name in targets, table_columns(targets), tuple(groups))

    @classmethod
    def by_model(cls, targets: Iterable[Target], groups: Iterable[str] = ()) -> "Wanted":
        targets = list(targets)
        columns = tuple(column for target in targets for column in target.table_columns)
        return cls(any(target.is_built_in for target in targets), columns, tuple(groups))

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.targets, *self.groups]))


MI_ALONE = Wanted()
