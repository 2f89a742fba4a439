"""Simulated ECGs: a moving dipole, with Q, ST and T changes that point at the infarct's site.

They show that the software works. They say nothing about accuracy on people.
"""

from pathlib import Path

import numpy as np

from mi_dl.datasets.ptb import SITE_NAMES, SYNTHETIC_MARK
from mi_dl.dsp.vcg import DOWER_MATRIX
from mi_dl.records.leads import FRANK_LEADS, STANDARD_LEADS
from mi_dl.records.record import Record
from mi_dl.storage import write_bytes, write_text

_LIMB_LEADS_FROM_I_AND_II = np.array([[1, 0], [0, 1], [-1, 1], [-0.5, -0.5], [1, -0.5], [-0.5, 1]])
# One row a wave: seconds from the R peak, width in seconds, and the dipole in mV.
_P, _SEPTAL, _R, _S, _ST, _T = range(6)
_HEALTHY_WAVES = np.array(
    [
        [-0.160, 0.022, 0.06, 0.09, -0.01],
        [-0.024, 0.009, -0.08, -0.02, -0.24],
        [0.000, 0.012, 1.10, 0.75, 0.25],
        [0.022, 0.011, -0.20, -0.08, 0.55],
        [0.130, 0.060, 0.02, 0.01, -0.04],
        [0.270, 0.042, 0.28, 0.18, -0.18],
    ]
)
# From the centre of the heart towards the infarct.
_SITE_DIRECTIONS = {
    "AMI": (0.35, 0.0, -0.94),
    "ALMI": (0.80, -0.35, -0.49),
    "ASMI": (-0.40, 0.0, -0.92),
    "IMI": (-0.25, 0.97, 0.0),
    "ILMI": (0.65, 0.76, 0.0),
    "IPLMI": (0.35, 0.55, 0.76),
}
_GAIN = 2000


def _patient_waves(site: str | None, rng: np.random.Generator) -> np.ndarray:
    waves = _HEALTHY_WAVES.copy()
    if site is not None:
        towards = np.array(_SITE_DIRECTIONS[site]) * rng.uniform(0.8, 1.2)
        # Dead muscle turns the early forces away; injury lifts the ST segment; the T wave inverts.
        waves[_SEPTAL, 2:] -= 0.55 * towards
        waves[_R, 2:] -= 0.40 * towards
        waves[_ST, 2:] += 0.17 * towards
        waves[_T, 2:] -= 0.35 * towards
    turn = np.cross(np.eye(3), rng.normal(0, 0.08, 3))
    sizes = rng.lognormal(0, 0.12) * rng.lognormal(0, 0.08, (len(waves), 1))
    waves[:, 2:] = sizes * waves[:, 2:] @ (np.eye(3) + turn + turn @ turn / 2)
    waves[:, :2] *= rng.uniform(0.93, 1.07)
    return waves


def simulate_record(
    site: str | None = None, seconds: float = 10.0, fs: float = 1000.0, seed: int = 0
) -> Record:
    """The 12 standard and 3 Frank leads of one simulated patient; healthy when `site` is None."""
    rng = np.random.default_rng(seed)
    waves = _patient_waves(site, rng)
    interval = 60 / rng.uniform(58, 85)
    beats = 0.5 + interval * np.arange(int(seconds / interval) + 1)
    beats += 0.02 * np.sin(1.5 * beats + rng.uniform(0, 2 * np.pi))

    time = np.arange(round(seconds * fs)) / fs
    dipole = np.zeros((3, len(time)))
    for beat in beats:
        near = slice(max(0, int((beat - 0.4) * fs)), int((beat + 0.6) * fs))
        shapes = np.exp(-0.5 * ((time[near] - beat - waves[:, :1]) / waves[:, 1:2]) ** 2)
        dipole[:, near] += rng.normal(1, 0.02) * waves[:, 2:].T @ shapes

    measured = np.vstack([DOWER_MATRIX @ dipole, dipole])
    measured += 0.04 * np.sin(1.5 * time + rng.uniform(0, 2 * np.pi, (len(measured), 1)))
    measured += rng.normal(0, 0.008, measured.shape)
    signal = np.vstack([_LIMB_LEADS_FROM_I_AND_II @ measured[:2], measured[2:]])
    name = f"synthetic {site or 'healthy'} {seed}"
    return Record(signal.astype(np.float32), (*STANDARD_LEADS, *FRANK_LEADS), float(fs), name)


def write_ptb_record(header: Path, record: Record, site: str | None) -> None:
    """Write a simulated record as PTB does: .dat, .xyz and a header with the labels."""
    counts = np.rint(record.signal * _GAIN).astype("<i2")
    lines = [f"{header.stem} {len(counts)} {record.fs:g} {counts.shape[1]}"]
    for lead, row in zip(record.leads, counts, strict=True):
        suffix, label = (".xyz", f"v{lead}") if lead in FRANK_LEADS else (".dat", lead)
        checksum = row.sum(dtype=np.int16)
        lines.append(f"{header.stem}{suffix} 16 {_GAIN} 16 0 {row[0]} {checksum} 0 {label.lower()}")
    acute = next((name for name, code in SITE_NAMES.items() if code == site), "no")
    lines += [
        f"# {SYNTHETIC_MARK}",
        f"# Reason for admission: {'Myocardial infarction' if site else 'Healthy control'}",
        f"# Acute infarction (localization): {acute}",
        "# Former infarction (localization): no",
    ]
    standard = len(STANDARD_LEADS)
    write_bytes(header.with_suffix(".dat"), counts[:standard].T.tobytes())
    write_bytes(header.with_suffix(".xyz"), counts[standard:].T.tobytes())
    write_text(header, "\n".join(lines) + "\n")


def write_cohort(
    root: Path,
    per_site: int = 6,
    healthy: int = 18,
    seconds: float = 10.0,
    seed: int = 0,
    fs: float = 1000.0,
) -> None:
    """Write a cohort in PTB's layout, one record a patient."""
    sites = [*_SITE_DIRECTIONS] * per_site + [None] * healthy
    names = [f"patient{number:03}/s{number:04}_re" for number in range(1, len(sites) + 1)]
    for index, (name, site) in enumerate(zip(names, sites, strict=True)):
        record = simulate_record(site, seconds, fs, seed=seed * len(sites) + index)
        write_ptb_record(root / f"{name}.hea", record, site)
    write_text(root / "RECORDS", "\n".join(names) + "\n")
