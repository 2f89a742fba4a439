"""Score the delineator, and NeuroKit2's, against the cardiologists' marks of LUDB.

    python benchmarks/delineation.py DATA    # DATA holds ludb/

Every mark of every lead is scored. It counts as found when a landmark of its kind lies within
150 ms, and errors (found minus marked) are over the marks that were found.
"""

import argparse
import warnings
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
import wfdb

from mi_dl.dsp import detect_r_peaks
from mi_dl.dsp.beats import BEAT_FS
from mi_dl.dsp.delineation import MISSING, delineate
from mi_dl.dsp.filters import filter_and_resample

FOUND_MS = 150
CLOSE_MS = 75
# Landmark: (LUDB's symbol for the wave, place relative to it, our field, NeuroKit2's key).
LANDMARKS = {
    "P onset": ("p", -1, "p_onset", "ECG_P_Onsets"),
    "P peak": ("p", 0, "p_peak", "ECG_P_Peaks"),
    "P end": ("p", 1, "p_end", "ECG_P_Offsets"),
    "QRS onset": ("N", -1, "qrs_onset", "ECG_R_Onsets"),
    "QRS offset": ("N", 1, "j_point", "ECG_R_Offsets"),
    "T peak": ("t", 0, "lead_t_peaks", "ECG_T_Peaks"),
    "T end": ("t", 1, "t_end", "ECG_T_Offsets"),
}


def read_marks(record, lead):
    """Landmark -> times in ms. A wave is written as its symbol between brackets."""
    annotation = wfdb.rdann(str(record), lead)
    times, symbols = annotation.sample * 1000 / annotation.fs, annotation.symbol
    return {
        landmark: [
            times[i + place]
            for i, symbol in enumerate(symbols)
            if symbol == wave
            and 0 <= i + place < len(symbols)
            and symbols[i + place] == ("(", wave, ")")[place + 1]
        ]
        for landmark, (wave, place, _, _) in LANDMARKS.items()
    }


def ours(signal, peaks):
    """For each lead, landmark -> times in ms."""
    beats = [waves for waves in delineate(signal, peaks) if waves is not None]
    found = [{} for _ in signal]
    for landmark, (_, _, field, _) in LANDMARKS.items():
        times = np.array([np.broadcast_to(getattr(waves, field), len(signal)) for waves in beats])
        for lead, column in zip(found, times.reshape(-1, len(signal)).T, strict=True):
            lead[landmark] = column[column != MISSING]
    return found


def neurokit(signal, peaks, method):
    """The same from one of NeuroKit2's delineators, on its own cleaning of each lead."""
    import neurokit2 as nk

    found = []
    for lead in signal:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            clean = nk.ecg_clean(lead, sampling_rate=int(BEAT_FS))
            waves = nk.ecg_delineate(clean, peaks, sampling_rate=int(BEAT_FS), method=method)[1]
        times = {name: np.array(waves[key], float) for name, (*_, key) in LANDMARKS.items()}
        found.append({name: at[np.isfinite(at)] for name, at in times.items()})
    return found


def errors(record, delineator):
    """Landmark -> the error in ms at each mark, infinite where nothing was found."""
    header = wfdb.rdrecord(str(record))
    signal = filter_and_resample(header.p_signal.T, header.fs, BEAT_FS)
    result = defaultdict(list)
    found = delineator(signal, detect_r_peaks(signal, BEAT_FS))
    for lead, landmarks in zip(header.sig_name, found, strict=True):
        for landmark, marks in read_marks(record, lead).items():
            for mark in marks:
                gaps = np.append(landmarks[landmark] - mark, np.inf)
                result[landmark].append(gaps[np.abs(gaps).argmin()])
    return result


def print_table(title, scored):
    print(f"\n{title}: {len(scored)} records\n")
    print(f"| Landmark | Marks | Found | Within {CLOSE_MS} ms | Mean, ms | SD, ms |")
    print("|---|---|---|---|---|---|")
    for landmark in LANDMARKS:
        error = np.concatenate([record[landmark] for record in scored])
        found = error[np.abs(error) <= FOUND_MS]
        close = np.mean(np.abs(error) <= CLOSE_MS)
        print(
            f"| {landmark} | {len(error)} | {len(found) / len(error):.1%} "
            f"| {close:.1%} | {found.mean():+.1f} | {found.std():.1f} |"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder that holds ludb/")
    parser.add_argument("--no-neurokit", action="store_true", help="skip the slow comparison")
    arguments = parser.parse_args()
    folder = arguments.data / "ludb" / "data"
    records = sorted(path.with_suffix("") for path in folder.glob("*.hea"))
    if not records:
        parser.error(f"no LUDB records in {folder}")

    scored = {int(record.name): errors(record, ours) for record in records}
    print_table("mi_dl", list(scored.values()))
    # The thresholds were chosen on records 1, 5, 9 ...
    held_out = [result for number, result in scored.items() if number % 4 != 1]
    if held_out:
        print_table("mi_dl, without the records it was tuned on", held_out)
    if not arguments.no_neurokit:
        for method in ("dwt", "prominence"):
            peer = partial(neurokit, method=method)
            print_table(f"NeuroKit2, {method}", [errors(record, peer) for record in records])


if __name__ == "__main__":
    main()
