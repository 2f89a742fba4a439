"""How often the quality checks refuse or warn on real records, and what faults they catch.

Usage: python benchmarks/signal_quality.py DATA [--fold 9] [--records 200] [--parts clean ...]
DATA holds ptb/, ptb-xl/, ludb/, challenge/, quality/, multan/ and ambulatory/. The checks are those
of the default model.
"""

import argparse
import csv
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import wfdb

from mi_dl import Predictor
from mi_dl.dsp import detect_r_peaks
from mi_dl.errors import RecordError
from mi_dl.inference.prediction import Prediction
from mi_dl.quality.findings import Finding, Kind, Notice, Refusal, Unfit
from mi_dl.quality.inspection import inspect_signal
from mi_dl.records.discovery import find_records
from mi_dl.records.leads import STANDARD_LEADS, select_leads
from mi_dl.records.paper_layout import lay_out
from mi_dl.records.reader import read_record
from mi_dl.records.record import Record

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import simulated_faults as faults
from st_patterns import WALLS, add_st_elevation

Fault = Callable[[Record], Record]
Test = Callable[[Finding], bool]
REFUSED, WARNED = "Refused", "Any warning"
PARTS = ("clean", "fewer", "named", "verdicts", "injury", "graded", "scans", "paced", "speed")
# The Challenge 2011 stores an index, aVF before aVL, and 200 units a mV.
GRADED_LEADS = ("I", "II", "III", "aVR", "aVF", "aVL", *STANDARD_LEADS[6:])
GRADED_GAIN = 200


# The kinds that share a row. Any other has one of its own.
ROWS = {
    "Einthoven's law is broken": [Notice.LIMB_LAW, Notice.NEGATED_LEAD],
    "Chest electrodes may be swapped": [Notice.CHEST_PAIR, Notice.CHEST_REVERSED],
    "Arm electrodes may be swapped": [Notice.ARMS],
    "Left arm and left leg electrodes may be swapped": [Notice.LEFT_ARM_AND_LEG],
    "Right arm and left leg electrodes may be swapped": [Notice.RIGHT_ARM_AND_LEG],
    "Reversed polarity": [Notice.POLARITY, Notice.POLARITY_OF_I, Notice.POLARITY_OF_II],
    "Unusual amplitude": [Notice.AMPLITUDE, Notice.HIGH_GAIN, Notice.LOW_GAIN],
    "Unusual heart rate": [Notice.HEART_RATE, Notice.FAST_AND_NARROW, Notice.SLOW_AND_WIDE],
    "Unsteady baseline": [Notice.BASELINE],
    "Weak lead": [Notice.FLAT_LIMB_LEAD, Notice.BEATLESS_LIMB_LEAD],
    "Noise": [
        Notice.NOISY_LEADS,
        Notice.BURIED_BEATS,
        Notice.DROWNED_LEADS,
        Notice.HUM,
        Notice.BURST,
    ],
    "Left out": list(Unfit),
}


def said(record: Record, any_leads: bool = True) -> tuple[bool, Sequence[Finding]]:
    """Whether it is refused, and the one finding that refuses it or those that are warned of."""
    try:
        return False, inspect_signal(record, STANDARD_LEADS, any_leads).findings
    except RecordError as error:
        return True, [Finding(error.kind)]


def findings(record: Record, any_leads: bool = True) -> set[str]:
    refused, found = said(record, any_leads)
    if refused:
        return {REFUSED}
    rows = {kind: row for row, kinds in ROWS.items() for kind in kinds}
    kinds = {rows.get(one.kind, one.kind.name.capitalize().replace("_", " ")) for one in found}
    return kinds | {WARNED} if kinds else kinds


def print_table(heading: list[str], rows: Iterable[list[str]]) -> None:
    print(f"| {' | '.join(heading)} |\n|{'---|' * len(heading)}")
    print("".join(f"| {' | '.join(row)} |\n" for row in rows), flush=True)


def share(count: int, total: int) -> str:
    return f"{count} ({count / total:.{2 if total > 200 else 1}%})" if count else "0"


def print_findings(sets: dict[str, list[Record]]) -> None:
    counts = {
        name: Counter(kind for record in records for kind in findings(record))
        for name, records in sets.items()
    }
    kinds = [REFUSED, WARNED, *(kind for kind, _ in sum(counts.values(), Counter()).most_common())]
    print_table(
        ["Finding", *(f"{name} ({len(records):,})" for name, records in sets.items())],
        (
            [kind, *(share(counts[name][kind], len(sets[name])) for name in sets)]
            for kind in dict.fromkeys(kinds)
        ),
    )


def named_faults(rng: np.random.Generator) -> dict[str, tuple[Fault, Test]]:
    """Each fault, and whether a finding names it."""

    def of(*kinds: Kind, leads: tuple[str, ...] = ()) -> Test:
        return lambda finding: finding.kind in kinds and leads in ((), finding.leads)

    def chest_pair(apart: Sequence[int]) -> Fault:
        def fault(record: Record) -> Record:
            step = rng.choice(apart)
            first = rng.integers(1, 7 - step)
            return faults.swap_columns(record, f"V{first}", f"V{first + step}")

        return fault

    def with_v3(change: Callable[[np.ndarray], np.ndarray]) -> Fault:
        return lambda r: faults.with_signal(r, [*r.signal[:8], change(r.signal[8]), *r.signal[9:]])

    def swap(first: int, second: int) -> Fault:
        return lambda record: faults.swap_electrodes(record, first, second)

    def typed_rate(factor: float) -> Fault:
        return lambda record: replace(record, fs=record.fs * factor, fs_stated=False)

    right, left, leg = faults.RIGHT_ARM, faults.LEFT_ARM, faults.LEFT_LEG
    apart = of(Notice.NOT_SIMULTANEOUS, Refusal.NOT_SIMULTANEOUS)
    polarity, chest = of(*ROWS["Reversed polarity"]), of(*ROWS["Chest electrodes may be swapped"])
    size = of(*ROWS["Unusual amplitude"], Refusal.TOO_SMALL, Refusal.TOO_LARGE)
    # These refusals ask for the sampling rate to be checked too.
    few = Refusal.TOO_SHORT, Refusal.FEW_PEAKS, Refusal.FEW_WHOLE_BEATS, Refusal.NO_HEARTBEAT
    rate = of(*ROWS["Unusual heart rate"], Refusal.IMPOSSIBLE_RATE, *few)
    return {
        "Every lead negated": (lambda r: faults.scaled(r, -1), polarity),
        "Lead I alone, negated": (lambda r: select_leads(faults.scaled(r, -1), ["I"]), polarity),
        "Gain 4.88 times too high": (lambda r: faults.scaled(r, 4.88), size),
        "Gain 4.88 times too low": (lambda r: faults.scaled(r, 1 / 4.88), size),
        "Gain doubled": (lambda r: faults.scaled(r, 2), size),
        "Limb and chest leads from different moments": (
            lambda r: faults.side_by_side(r, "6x2"),
            apart,
        ),
        "3x4 columns side by side": (lambda r: faults.side_by_side(r, "3x4"), apart),
        "Arm electrodes swapped": (swap(right, left), of(Notice.ARMS)),
        "Left arm and left leg swapped": (swap(left, leg), of(Notice.LEFT_ARM_AND_LEG)),
        "Right arm and left leg swapped": (swap(right, leg), of(Notice.RIGHT_ARM_AND_LEG)),
        "Two neighbouring chest leads swapped": (chest_pair([1]), chest),
        "Two other chest leads swapped": (chest_pair([2, 3, 4, 5]), chest),
        "aVL and aVF swapped": (
            lambda r: faults.swap_columns(r, "aVL", "aVF"),
            of(Notice.SWAPPED_COLUMNS, leads=("aVL", "aVF")),
        ),
        "V3 replaced by noise": (
            with_v3(lambda v: rng.normal(0, 0.2, len(v))),
            of(*Unfit, *Notice, leads=("V3",)),
        ),
        "V3 clipped, 4% of its samples": (
            with_v3(lambda v: v.clip(*np.percentile(v, [2, 98]))),
            of(Notice.CLIPPING),
        ),
        "`--fs` halved": (typed_rate(0.5), rate),
        "`--fs` doubled": (typed_rate(2), rate),
        "`--fs` five times too high": (typed_rate(5), rate),
        "Stated rate halved": (lambda r: replace(r, fs=r.fs / 2), rate),
        "Stated rate doubled": (lambda r: replace(r, fs=r.fs * 2), rate),
    }


def print_named(records: list[Record]) -> None:
    rows = []
    for name, (fault, names_it) in named_faults(np.random.default_rng(0)).items():
        found = [said(fault(record))[1] for record in records]
        named = sum(any(map(names_it, own)) for own in found)
        silent = sum(not own for own in found)
        counts = named, len(records) - named - silent, silent
        rows.append([name, *(share(count, len(records)) for count in counts)])
    print_table(["Simulated fault", "Named", "Another message only", "Silent"], rows)


def print_verdicts(records: list[Record]) -> None:
    """A refusal counts as another verdict."""
    predictor, rng = Predictor.load(), np.random.default_rng(0)

    def predict(record: Record) -> Prediction | None:
        try:
            return predictor.predict(record)
        except RecordError:
            return None

    forms: dict[str, Fault] = {
        "3x4 paper": lambda r: faults.on_paper(r, "3x4"),
        "3x4 paper with a strip of II, zeros for blanks": lambda r: faults.on_paper(
            r, "3x4", ["II"], 0
        ),
        "6x2 paper": lambda r: faults.on_paper(r, "6x2"),
        "6x2 side by side, with `--layout`": lambda r: lay_out(
            faults.side_by_side(r, "6x2"), "6x2"
        ),
        "Median beat": faults.as_median_beat,
        "3 s of noise, then 7 clean": lambda r: faults.with_noise(r, rng),
    }
    wholes, rows = [predict(record) for record in records], []
    for name, form in forms.items():
        parts = [predict(form(record)) for record in records]
        pairs = [(a, b) for a, b in zip(wholes, parts, strict=True) if a and b]
        same = sum(a.mi == b.mi for a, b in pairs)
        same_st = sum(bool(a.st_elevation) == bool(b.st_elevation) for a, b in pairs)
        rows.append([name, *(share(n, len(records)) for n in (same, same_st, parts.count(None)))])
    model = next(whole.model for whole in wholes if whole)
    print_table(["Simulated form", f"Same prediction of {model}", "Same ST verdict", REFUSED], rows)

    cut = 0
    for record in records:
        pulsed = faults.with_pulse(record, rng)
        if REFUSED not in (found := findings(pulsed)) and found <= findings(record):
            left = inspect_signal(pulsed, STANDARD_LEADS, True).record.signal.shape[1]
            cut += left <= record.signal.shape[1] + 0.03 * record.fs
    print(f"A calibration pulse is cut off with no new warning in {share(cut, len(records))}.\n")


def print_injury(records: list[Record]) -> None:
    rows, before = [], [findings(record) for record in records]
    for millivolts in (0.2, 0.4, 0.8):
        new = Counter[str]()
        for index, record in enumerate(records):
            injured = add_st_elevation(record, WALLS[index % len(WALLS)], millivolts, index)
            kinds = findings(injured) - before[index] - {WARNED}
            new.update([*kinds, *[WARNED] * bool(kinds)])
        total = share(new.pop(WARNED, 0), len(records))
        rows.append([f"{millivolts} mV", total, "; ".join(f"{k} {n}" for k, n in new.items())])
    print_table(["Simulated ST elevation", "New warning or refusal", "Which"], rows)


def print_graded(folder: Path) -> None:
    rows = []
    for grade in ("acceptable", "unacceptable"):
        names = (folder / f"RECORDS-{grade}").read_text().split()
        tables = (np.loadtxt(folder / f"{name}.txt", delimiter=",") for name in names)
        records = [Record(table.T[1:] / GRADED_GAIN, GRADED_LEADS, 500) for table in tables]
        for any_leads, model in ((True, "any leads"), (False, "all twelve")):
            found = [findings(record, any_leads) for record in records]
            counts = [sum(kind in one for one in found) for kind in (REFUSED, WARNED)]
            counts.append(found.count(set()))
            rows.append([f"{grade} ({len(names)})", model, *(share(n, len(names)) for n in counts)])
    print_table(["Graded as", "A model of", REFUSED, "Warned of", "Silent"], rows)


def print_paced(path: Path) -> None:
    """MIT-BIH 217, whose MLII stands in for lead II."""
    whole = wfdb.rdrecord(str(path.with_suffix("")))
    signal, width = whole.p_signal.T, 10 * whole.fs
    windows = [signal[:, at : at + width] for at in range(0, signal.shape[1] - width + 1, width)]
    sets = {"V1": ([1], ("V1",)), "II": ([0], ("II",)), "II and V1": ([0, 1], ("II", "V1"))}
    print_findings(
        {
            name: [Record(window[rows], leads, whole.fs, fs_stated=True) for window in windows]
            for name, (rows, leads) in sets.items()
        }
    )


def milliseconds_each(work: Callable[[Record], object], records: list[Record]) -> float:
    started = time.process_time()
    for record in records:
        work(record)
    return 1000 * (time.process_time() - started) / len(records)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the data sets")
    parser.add_argument("--fold", default="9", help="the fold of PTB-XL")
    parser.add_argument("--records", type=int, default=200, help="how many get each fault")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    arguments = parser.parse_args()
    data, parts = arguments.data, arguments.parts
    with (data / "ptb-xl/ptbxl_database.csv").open(encoding="utf-8") as table:
        rows = [row for row in csv.DictReader(table) if row["strat_fold"] == arguments.fold]
    fold = [read_record(data / "ptb-xl" / row["filename_lr"]) for row in rows]
    drawn = np.random.default_rng(0).permutation(len(fold))
    sample = [fold[index] for index in drawn[: arguments.records]]

    if "clean" in parts:
        sets = {f"PTB-XL fold {arguments.fold}": fold}
        for name in ("Challenge", "PTB", "LUDB"):
            sets[name] = list(map(read_record, find_records(data / name.lower())))
        print_findings(sets)
    if "fewer" in parts:
        subsets = {"I": ["I"], "II": ["II"], "Limb leads": STANDARD_LEADS[:6]}
        some = [fold[index] for index in drawn[: 5 * arguments.records]]
        print_findings({k: [select_leads(r, leads) for r in some] for k, leads in subsets.items()})
    if "named" in parts:
        print_named(sample)
    if "verdicts" in parts:
        print_verdicts(sample)
    if "injury" in parts:
        print_injury(sample)
    if "graded" in parts:
        print_graded(data / "quality")
    if "scans" in parts:
        print_findings({"Multan": list(map(read_record, sorted(data.glob("multan/*.hea"))))})
    if "paced" in parts:
        print_paced(data / "ambulatory/217.hea")
    if "speed" in parts:
        peaks = milliseconds_each(lambda r: detect_r_peaks(r.signal, r.fs), sample)
        checks = milliseconds_each(said, sample) - peaks
        print(f"A PTB-XL record takes {peaks:.2f} ms for its peaks and {checks:.2f} ms for checks.")


if __name__ == "__main__":
    main()
