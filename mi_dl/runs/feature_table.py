"""Named features as a table, for users' own statistics."""

from pathlib import Path

from mi_dl.batches.prepared_cohort import open_cohort, prepare_rows
from mi_dl.config.settings import Config
from mi_dl.dsp.beats import BEAT_FS
from mi_dl.storage import atomic_file, csv_rows

_ROWS_AT_ONCE = 256


def write_feature_table(config: Config, out: Path) -> int:
    """Write a CSV with one row a beat, and return their number."""
    names = config.feature_set().names(config.preprocess.leads)
    cohort, digests = open_cohort(config.data)
    rows, _ = prepare_rows(config, cohort, digests, "cpu")
    with atomic_file(out) as stream:
        header = ["record", "patient", "mi", "site", "r_peak_seconds", *names]
        stream.write(csv_rows([header]).encode())
        for first in range(0, len(rows.records), _ROWS_AT_ONCE):
            part = slice(first, first + _ROWS_AT_ONCE)
            entries = [cohort.entries[index] for index in rows.records[part]]
            table = [
                [e.name, e.patient, int(e.mi), e.site or "", peak / BEAT_FS, *values]
                for e, peak, values in zip(
                    entries, rows.peaks[part], rows.values[part], strict=True
                )
            ]
            stream.write(csv_rows(table).encode(errors="backslashreplace"))
    return len(rows.records)
