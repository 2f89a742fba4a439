"""R peaks against the cardiologists' marks in LUDB, beside sleepecg.

python benchmarks/r_peaks.py DATA    # DATA holds ludb/
"""

import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import sleepecg
import wfdb

from mi_dl.dsp import detect_r_peaks

TOLERANCE_SECONDS = 0.075
Detector = Callable[[np.ndarray, float], np.ndarray]


def count_matches(folder: Path, detect: Detector) -> tuple[int, int, int]:
    """Hits, false marks and misses against lead II's marks, inside the annotated span."""
    hits = false = missed = 0
    for header in sorted(folder.rglob("*.hea")):
        name = str(header.with_suffix(""))
        record, marks = wfdb.rdrecord(name), wfdb.rdann(name, "ii")
        truth = marks.sample[np.array(marks.symbol) == "N"]
        tolerance = TOLERANCE_SECONDS * record.fs
        found = detect(record.p_signal.T, record.fs)
        found = found[(found >= truth[0] - tolerance) & (found <= truth[-1] + tolerance)]
        matched = int((np.abs(found[:, None] - truth) <= tolerance).any(axis=0).sum())
        hits += matched
        false += len(found) - matched
        missed += len(truth) - matched
    return hits, false, missed


def f1_score(hits: int, false: int, missed: int) -> float:
    return 2 * hits / (2 * hits + false + missed)


def main(data: Path) -> None:
    detectors: dict[str, Detector] = {
        "mi_dl, 12 leads": detect_r_peaks,
        "mi_dl, lead II": lambda signal, fs: detect_r_peaks(signal[1], fs),
        "sleepecg, lead II": lambda signal, fs: sleepecg.detect_heartbeats(signal[1], fs),
    }
    for label, detect in detectors.items():
        hits, false, missed = counts = count_matches(data / "ludb", detect)
        print(f"{label:18} F1 {f1_score(*counts):.4f}  hits {hits}  false {false}  missed {missed}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
