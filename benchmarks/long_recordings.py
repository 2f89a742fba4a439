"""`predict --window` on hours of ECG: time, memory, and whether an episode is found. Unix only.

    python benchmarks/long_recordings.py DATA [wfdb edf npy csv day]    # DATA holds ptb/

The recordings repeat a healthy one of PTB at 250 Hz, with 30 s of simulated ST elevation.
"""

import json
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import edfio
import numpy as np
from commands import MI_DL

from mi_dl import read_record
from mi_dl.dsp import detect_r_peaks
from mi_dl.dsp.filters import filter_and_resample
from mi_dl.records.leads import STANDARD_LEADS

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from st_patterns import add_st_elevation

FS, EPISODE = 250, (2003, 2033)
# A new process counts the memory of the one that starts it, so a small one stands between.
_MEASURE = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stderr=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


def microvolts(data, hours):
    """(time, leads)."""
    record = read_record(data / "ptb" / "patient104" / "s0306lre")
    signal = filter_and_resample(record.signal[:12], record.fs, FS, 0.3)
    first, last = detect_r_peaks(signal, FS)[[1, -2]] + round(0.45 * FS)
    cycle = np.rint(1000 * signal[:, first:last].T).astype("<i2")
    counts = np.resize(cycle, (hours * 3600 * FS, 12))
    span = slice(EPISODE[0] * FS, EPISODE[1] * FS)
    part = replace(record, signal=counts[span].T / 1000, leads=STANDARD_LEADS, fs=FS)
    counts[span] = 1000 * add_st_elevation(part, "inferior", 0.3).signal.T
    return counts


def write(kind, counts, folder):
    if kind == "wfdb":
        counts.tofile(folder / "ecg.dat")
        lines = [f"ecg.dat 16 1000/mV 16 0 0 0 0 {lead}" for lead in STANDARD_LEADS]
        (folder / "ecg.hea").write_text("\n".join([f"ecg 12 {FS} {len(counts)}", *lines]))
        return [folder / "ecg.hea"]
    if kind == "edf":
        pairs = zip(counts.T, STANDARD_LEADS, strict=True)
        rows = [edfio.EdfSignal(1.0 * r, FS, label=n, physical_dimension="uV") for r, n in pairs]
        edfio.Edf(rows).write(folder / "ecg.edf")
        return [folder / "ecg.edf"]
    if kind == "npy":
        np.save(folder / "ecg.npy", counts)
    else:
        np.savetxt(folder / "ecg.csv", counts, "%d", ",")
    return [
        folder / f"ecg.{kind}",
        f"--fs={FS}",
        "--units=uV",
        f"--leads={','.join(STANDARD_LEADS)}",
    ]


def measure(data, kind, hours):
    with tempfile.TemporaryDirectory() as name:
        words = [*write(kind, microvolts(data, hours), Path(name)), "--window=10", "--json"]
        command = [sys.executable, "-c", _MEASURE, *MI_DL, "predict", *words, f"--report={name}/r"]
        began = time.perf_counter()
        *lines, memory = subprocess.check_output([*command, f"--csv={name}/t.csv"]).splitlines()
        took = time.perf_counter() - began
        rows = Path(name, "r", "episodes.csv").read_text().splitlines()[1:]
    windows = list(map(json.loads, lines))
    raised, flagged = ([w["start"] for w in windows if w[key]] for key in ("st_elevation", "mi"))
    megabytes = int(memory) / (1e6 if sys.platform == "darwin" else 1e3)
    print(
        f"{kind}, {hours} h: {took:.1f} s, {megabytes:.0f} MB; of {len(windows)} windows, ST "
        f"elevation at {raised}, MI at {flagged} and the episodes "
        f"{[row.partition(',')[2] for row in rows]}, for an episode of {EPISODE}"
    )
    return took, megabytes


if __name__ == "__main__":
    for kind in sys.argv[2:] or ["wfdb", "edf", "npy", "csv", "day"]:
        if kind == "day":
            measure(Path(sys.argv[1]), "wfdb", 24)
            continue
        short, long = (measure(Path(sys.argv[1]), kind, hours) for hours in (1, 10))
        print(
            "  Ten times the length: {:.1f} times as long, {:.2f} times the memory".format(
                *np.divide(long, short)
            )
        )
