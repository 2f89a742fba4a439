"""How often the quality checks refuse or warn on real records, and what faults they catch.

Usage: python benchmarks/signal_quality.py DATA [--folds 9]
DATA holds ptb/, ptb-xl/ and ludb/.
"""

import argparse
import csv
import time
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from mi_dl.dsp import detect_r_peaks
from mi_dl.errors import RecordError
from mi_dl.quality.inspection import inspect_signal
from mi_dl.records.discovery import find_records
from mi_dl.records.leads import STANDARD_LEADS
from mi_dl.records.reader import read_record
from mi_dl.records.record import Record

FINDINGS = (
    "Refused",
    "Any warning",
    "Unusual heart rate",
    "Arm electrodes may be swapped",
    "Noise",
    "Weak lead",
    "Empty leads",
    "Identical leads",
    "Clipping",
    "Gaps",
    "Few beats",
    "Unusual amplitude",
    "Einthoven's law is broken",
)


def findings(record: Record) -> set[str]:
    try:
        warnings = inspect_signal(replace(record, warnings=()), STANDARD_LEADS).record.warnings
    except RecordError:
        return {"Refused"}
    return (
        {warning.partition(":")[0] for warning in warnings} | {"Any warning"} if warnings else set()
    )


def tally(records: Iterable[Record]) -> Counter[str]:
    return Counter(finding for record in records for finding in findings(record))


def swap_arms(record: Record) -> Record:
    signal = record.signal[[0, 2, 1, 4, 3, *range(5, len(record.leads))]]
    signal[0] *= -1
    return replace(record, signal=signal)


def with_v3(change: Callable[[np.ndarray], np.ndarray]) -> Callable[[Record], Record]:
    def fault(record: Record) -> Record:
        signal = record.signal.copy()
        signal[8] = change(signal[8])
        return replace(record, signal=signal)

    return fault


def simulated_faults() -> dict[str, tuple[Callable[[Record], Record], str]]:
    """Each fault with the warning that names it."""
    rng = np.random.default_rng(0)
    noise = with_v3(lambda lead: rng.normal(0, 0.2, len(lead)))
    clip = with_v3(lambda lead: lead.clip(*np.percentile(lead, [2, 98])))
    return {
        "Arm electrodes swapped": (swap_arms, "Arm electrodes may be swapped"),
        "V3 replaced by noise": (noise, "Noise"),
        "V3 clipped, 4% of its samples": (clip, "Clipping"),
        "Rate halved": (lambda r: replace(r, fs=r.fs / 2), "Unusual heart rate"),
        "Rate doubled": (lambda r: replace(r, fs=r.fs * 2), "Unusual heart rate"),
        "Rate five times too high": (lambda r: replace(r, fs=r.fs * 5), "Unusual heart rate"),
    }


def print_table(heading: list[str], rows: Iterable[list[str]]) -> None:
    print(f"| {' | '.join(heading)} |\n|{'---|' * len(heading)}")
    print("".join(f"| {' | '.join(row)} |\n" for row in rows))


def share(count: int, total: int) -> str:
    return f"{count} ({count / total:.2%})" if count else "0"


def milliseconds_each(work: Callable[[Record], object], records: list[Record]) -> float:
    started = time.process_time()
    for record in records:
        work(record)
    return 1000 * (time.process_time() - started) / len(records)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds ptb/, ptb-xl/ and ludb/")
    parser.add_argument("--folds", nargs="+", default=["9"], help="the folds of PTB-XL")
    arguments = parser.parse_args()
    with (arguments.data / "ptb-xl/ptbxl_database.csv").open(encoding="utf-8") as table:
        rows = [row for row in csv.DictReader(table) if row["strat_fold"] in arguments.folds]
    ptb_xl = [read_record(arguments.data / "ptb-xl" / row["filename_lr"]) for row in rows]

    columns = {f"PTB-XL fold {', '.join(arguments.folds)}": (tally(ptb_xl), len(ptb_xl))}
    for name in ("PTB", "LUDB"):
        paths = find_records(arguments.data / name.lower())
        columns[name] = tally(map(read_record, paths)), len(paths)
    print_table(
        ["Finding", *(f"{name} ({total:,})" for name, (_, total) in columns.items())],
        ([f, *(share(counts[f], total) for counts, total in columns.values())] for f in FINDINGS),
    )

    caught = []
    for name, (fault, warning) in simulated_faults().items():
        counts = tally(map(fault, ptb_xl))
        missed = len(ptb_xl) - counts["Refused"] - counts[warning]
        caught.append(
            [name, *(share(n, len(ptb_xl)) for n in (counts["Refused"], counts[warning], missed))]
        )
    print_table(["Simulated fault", "Refused", "Warned of", "Missed"], caught)

    detection = milliseconds_each(lambda r: detect_r_peaks(r.signal, r.fs), ptb_xl)
    checks = milliseconds_each(findings, ptb_xl) - detection
    print(f"A PTB-XL record takes {detection:.2f} ms for its peaks and {checks:.2f} ms for checks.")


if __name__ == "__main__":
    main()
