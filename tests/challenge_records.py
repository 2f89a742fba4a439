"""Simulated records in the format of the PhysioNet Challenge 2021."""

import zlib

import numpy as np
from scipy.io import savemat

from mi_dl.datasets.synthetic import simulate_record
from mi_dl.records.leads import STANDARD_LEADS

NORMAL, MI = "426783006", "164865005"


def write_challenge_record(folder, name, codes=NORMAL, age="63", sex="Female", signal_of=None):
    """The signal is drawn from the record's name, or from the name `signal_of`."""
    seed = zlib.crc32((signal_of or name).encode())
    record = simulate_record("IMI" if MI in codes else None, seconds=5, fs=500, seed=seed)
    counts = np.rint(1000 * record.signal[:12]).astype(np.int16)
    folder.mkdir(parents=True, exist_ok=True)
    savemat(folder / f"{name}.mat", {"val": counts}, format="4")
    lines = [f"{name} 12 500 {counts.shape[1]}"]
    for lead, row in zip(STANDARD_LEADS, counts, strict=True):
        lines.append(f"{name}.mat 16+24 1000/mV 16 0 {row[0]} {row.sum(dtype=np.int16)} 0 {lead}")
    lines += [f"# Age: {age}", f"# Sex: {sex}", f"# Dx: {codes}", "# Rx: Unknown"]
    (folder / f"{name}.hea").write_text("\n".join(lines) + "\n")


def write_challenge(root, per_hospital=6):
    """The whole download in small: every other record of two hospitals is an MI."""
    for folder, name in (("georgia", "E{:05}"), ("cpsc_2018_extra", "Q{:04}")):
        for number in range(1, per_hospital + 1):
            codes = MI if number % 2 else NORMAL
            write_challenge_record(root / "training" / folder / "g1", name.format(number), codes)
    write_challenge_record(root / "training" / "ptb-xl" / "g1", "HR00001")
    return root
