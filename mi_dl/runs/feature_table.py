"""Handcrafted features as a table, and their statistics by class."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mi_dl.batches.cache import Rows
from mi_dl.batches.cohort_covariates import cohort_covariates
from mi_dl.batches.cohort_rows import prepare_rows
from mi_dl.batches.prepared_cohort import SYNTHETIC_WARNING, open_cohort, targets_of
from mi_dl.config.settings import Config
from mi_dl.datasets.cohort import Cohort, Entry
from mi_dl.datasets.copies import find_copies
from mi_dl.dsp.beats import BEAT_FS
from mi_dl.errors import DataError
from mi_dl.evaluation.feature_statistics import FeatureStatistics, feature_statistics
from mi_dl.evaluation.scores import patient_numbers, sample_sd
from mi_dl.storage import atomic_file, csv_rows, csv_text, write_text
from mi_dl.targets.labels import labels_of
from mi_dl.targets.target import reported

_ROWS_AT_ONCE = 256
_BY_BEAT = (
    "Tested by beat (the papers' protocol): the beats of one patient are not independent, so the "
    "p-values are far too small."
)


def _diagnosis(entry: Entry) -> tuple[int | str, str]:
    return (int(own.mi), own.site or "") if (own := entry.diagnosis) else ("", "")


def _defined(value: float) -> float | None:
    return None if np.isnan(value) else float(value)


@dataclass(frozen=True, eq=False)
class FeatureTable:
    """The features of every usable beat of a config's data."""

    config: Config
    cohort: Cohort
    rows: Rows

    @classmethod
    def of(cls, config: Config) -> "FeatureTable":
        config.feature_names()  # refuses tensors before the data is read
        cohort, digests = open_cohort(config.data, config.wanted)
        cohort.check_columns(config.wanted.columns)
        covariates, _ = cohort_covariates(cohort, config.data.covariates)
        return cls(config, cohort, prepare_rows(config, cohort, digests, "cpu", covariates)[0])

    def write(self, out: Path) -> None:
        """A CSV with one row a beat."""
        rows, columns, names = self.rows, self.config.wanted.columns, self.config.feature_names()
        with atomic_file(out) as stream:
            header = ["record", "patient", "mi", "site", "r_peak_seconds", *names, *columns]
            stream.write(csv_rows([header]).encode())
            for first in range(0, len(rows.records), _ROWS_AT_ONCE):
                part = slice(first, first + _ROWS_AT_ONCE)
                entries = [self.cohort.entries[index] for index in rows.records[part]]
                beats = zip(entries, rows.peaks[part] / BEAT_FS, rows.values[part], strict=True)
                table = [
                    [e.name, e.patient, *_diagnosis(e), second, *values, *map(e.cell, columns)]
                    for e, second, values in beats
                ]
                stream.write(csv_rows(table).encode(errors="backslashreplace"))

    @property
    def unit(self) -> str:
        """What the statistics count as independent."""
        return "beat" if self.config.split.by == "beat" else "patient"

    @property
    def warnings(self) -> list[str]:
        return [_BY_BEAT] * (self.unit == "beat") + [SYNTHETIC_WARNING] * self.cohort.synthetic

    def statistics(self) -> list[FeatureStatistics]:
        entries, records, patients = self.cohort.entries, self.rows.records, None
        if self.unit == "patient":
            joined = find_copies(self.rows.sketches).with_patients_joined(entries)
            patients = patient_numbers(joined)[records]
        found: list[FeatureStatistics] = []
        for target in reported(targets_of(self.config, self.cohort, ())):
            truth = labels_of(target, entries).truth[records]
            found += feature_statistics(target, self.rows.values, truth, patients)
        if not found:
            raise DataError(
                f"{self.cohort.root}: no target has two classes here, so there is nothing to test. "
                "Add labelled records, or leave out --statistics."
            )
        return found

    def _statistics_rows(self, one: FeatureStatistics) -> Iterator[dict[str, Any]]:
        names = self.config.feature_names()
        for rank, feature in enumerate(one.order, 1):
            row = {"target": one.name, "feature": names[feature], "rank": rank, "test": one.test}
            tested = {"statistic": one.statistic, "p": one.p, "p_adjusted": one.adjusted}
            row |= {name: _defined(values[feature]) for name, values in tested.items()}
            for label, group in one.groups.items():
                own = group[:, feature]
                row[f"n_{label}"], row[f"mean_{label}"] = len(own), float(own.mean())
                row[f"sd_{label}"] = sample_sd(own)
            yield row

    def write_statistics(self, statistics: Sequence[FeatureStatistics], out: Path) -> None:
        """A row for each target and feature, with three columns for each class."""
        rows = [row for one in statistics for row in self._statistics_rows(one)]
        header = list(dict.fromkeys(name for row in rows for name in row))
        table = ([*map(row.get, header), self.unit, " ".join(self.warnings)] for row in rows)
        write_text(out, csv_text([*header, "unit", "warning"], table))
