"""Named features as a table, for users' own statistics."""

from pathlib import Path

from mi_dl.batches.cohort_covariates import cohort_covariates
from mi_dl.batches.cohort_rows import prepare_rows
from mi_dl.batches.prepared_cohort import open_cohort
from mi_dl.config.settings import Config
from mi_dl.datasets.cohort import Entry
from mi_dl.dsp.beats import BEAT_FS
from mi_dl.storage import atomic_file, csv_rows

_ROWS_AT_ONCE = 256


def _diagnosis(entry: Entry) -> tuple[int | str, str]:
    return (int(own.mi), own.site or "") if (own := entry.diagnosis) else ("", "")


def write_feature_table(config: Config, out: Path) -> int:
    """Write a CSV with one row a beat, and return their number."""
    names = config.feature_names()
    cohort, digests = open_cohort(config.data, config.wanted)
    columns = config.wanted.columns
    cohort.check_columns(columns)
    covariates, _ = cohort_covariates(cohort, config.data.covariates)
    rows, _ = prepare_rows(config, cohort, digests, "cpu", covariates)
    with atomic_file(out) as stream:
        header = ["record", "patient", "mi", "site", "r_peak_seconds", *names, *columns]
        stream.write(csv_rows([header]).encode())
        for first in range(0, len(rows.records), _ROWS_AT_ONCE):
            part = slice(first, first + _ROWS_AT_ONCE)
            entries = [cohort.entries[index] for index in rows.records[part]]
            table = [
                [e.name, e.patient, *_diagnosis(e), peak / BEAT_FS, *values, *map(e.cell, columns)]
                for e, peak, values in zip(
                    entries, rows.peaks[part], rows.values[part], strict=True
                )
            ]
            stream.write(csv_rows(table).encode(errors="backslashreplace"))
    return len(rows.records)
