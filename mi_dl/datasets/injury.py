"""Simulated acute injury, added to a real ECG: ST elevation with its reciprocal changes.

The injury current is a vector towards the infarct, seen by each lead from its own side. So the
leads opposite are depressed, and the limb leads obey Einthoven's law. It is a teaching aid: no
metric measured on it says how real acute infarcts are found.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mi_dl.datasets.cohort import Entry
from mi_dl.dsp.beats import (
    SAMPLES_BEFORE,
    TYPICAL_BAND,
    at_beat_rate,
    cut_beats,
    median_beat,
)
from mi_dl.dsp.delineation import MISSING, Waves, delineate
from mi_dl.dsp.vcg import DOWER_MATRIX, KORS_LEADS, kors_transform
from mi_dl.errors import SignalQualityError
from mi_dl.quality.inspection import Inspection, inspect_signal
from mi_dl.records.leads import FRANK_LEADS, LIMB_WEIGHTS
from mi_dl.records.record import Record
from mi_dl.targets.infarction import Diagnosis

# Site -> the direction of the injury (X left, Y down, Z back), the chest lead that lies nearest
# (1 is V1; None where the chest leads see it only from afar), and its share of the injuries.
_SITES: dict[str, tuple[tuple[float, float, float], float | None, float]] = {
    "ASMI": ((-0.15, -0.15, -0.98), 2.2, 0.15),
    "AMI": ((0.35, -0.10, -0.93), 3.2, 0.15),
    "ALMI": ((0.75, -0.30, -0.59), 4.0, 0.08),
    "IMI": ((-0.20, 0.97, 0.12), None, 0.17),
    "ILMI": ((0.55, 0.80, 0.20), 5.8, 0.06),
    "IPLMI": ((0.40, 0.70, 0.59), None, 0.04),
    "IPMI": ((-0.05, 0.80, 0.60), None, 0.04),
    "LMI": ((0.85, -0.50, 0.15), 5.7, 0.16),
    "PMI": ((-0.10, 0.10, 0.99), 2.2, 0.12),
    "PLMI": ((0.60, 0.00, 0.80), None, 0.03),
}
# A smaller one would teach the model to flag healthy young men, whose V2 and V3 are raised.
_HEIGHT_MV = (0.15, 0.8)
# Bundle branch block, pacing and hypertrophy shift the ST segment by nature, in proportion to the
# QRS complex. An injury is at least this share of the complex's height, so as to differ from them.
_LEAST_SHARE, _LEAST_SHARE_OF_WIDE, _WIDE_QRS_MS = 0.07, 0.5, 120
_USUAL_T_DESCENT_MS = 90
# What a model of six sites is taught to predict for the other four.
_NEAREST_OF_SIX = {"LMI": "ALMI", "PMI": "IPLMI", "IPMI": "IPLMI", "PLMI": "IPLMI"}


def _lead_pattern(site: str, rng: np.random.Generator) -> dict[str, float]:
    """The shift of each lead, 1 or -1 in the standard lead that shifts most."""
    direction, nearest, _ = _SITES[site]
    eight = DOWER_MATRIX @ (np.array(direction) + rng.normal(0, 0.13, 3))
    if nearest is not None:
        # A chest lead sees the muscle beneath it far better than a single vector would have it.
        distance = (np.arange(1, 7) - nearest - rng.normal(0, 0.3)) / rng.uniform(0.9, 4)
        eight[2:] *= 0.1 + 0.9 * np.exp(-0.5 * distance**2)
    eight[2:] *= rng.lognormal(0, 0.15, 6) * rng.lognormal(0, 0.45)
    eight[:2] *= rng.lognormal(0, 0.15, 2)
    pattern = dict(zip(KORS_LEADS, eight, strict=True))
    pattern |= {lead: eight[:2] @ weights for lead, weights in LIMB_WEIGHTS.items()}
    largest = max(map(abs, pattern.values()))
    pattern |= zip(FRANK_LEADS, kors_transform(eight[:, None])[:, 0], strict=True)
    return {lead: float(shift / largest) for lead, shift in pattern.items()}


def _smooth_step(x: np.ndarray) -> np.ndarray:
    return 0.5 - 0.5 * np.cos(np.pi * x.clip(0, 1))


def _time_course(waves: Waves, height: float, rng: np.random.Generator) -> np.ndarray:
    """The shift in mV for each ms from the start of the beat, through to the end of its T wave."""
    j_point = waves.j_point + rng.uniform(-10, 5)
    crest = max(waves.t_peak + rng.uniform(-50, 10), j_point + 40)
    end: float = waves.t_peak + _USUAL_T_DESCENT_MS if waves.t_end == MISSING else waves.t_end
    end = max(end + rng.uniform(-20, 30), crest + 50)
    start = max(j_point - rng.uniform(15, 50), SAMPLES_BEFORE - 5)
    at_j, inversion = height, 0.0
    shape = rng.choice(["concave", "convex", "tombstone", "hyperacute"], p=[0.35, 0.35, 0.2, 0.1])
    if shape == "concave":
        at_crest, bend = height * rng.uniform(1.0, 2.4), rng.uniform(1, 3)
    elif shape == "convex":
        at_crest, bend = height * rng.uniform(0.7, 1.7), rng.uniform(0.4, 1)
        inversion = height * max(0, rng.uniform(-1.5, 1.5))
    elif shape == "tombstone":
        at_crest, bend = height * rng.uniform(0.9, 1.5), rng.uniform(0.3, 0.6)
        start = SAMPLES_BEFORE + rng.uniform(-10, 10)
        crest = j_point + rng.uniform(0.4, 0.9) * (crest - j_point)
    else:
        at_j = height * rng.uniform(0.2, 0.6)
        at_crest, bend = 0.5 + height * rng.uniform(1, 2), rng.uniform(0.8, 1.5)

    time = np.arange(round(end) + 100)
    along = ((time - j_point) / (crest - j_point)).clip(0, 1)
    course = at_j + (at_crest - at_j) * np.sin(np.pi / 2 * along**bend)
    course *= _smooth_step((time - start) / max(j_point - start, 10))
    course *= _smooth_step((end - time) / (end - crest))
    return course - inversion * np.exp(-0.5 * ((time - end + 30) / 35) ** 2)


def injure(inspection: Inspection, site: str, rng: np.random.Generator) -> Record:
    """Return the inspected recording with an injury of `site` in each beat that was found."""
    record, seen = inspection.source, inspection.record
    beat = median_beat(
        cut_beats(*at_beat_rate(inspection.spectrum, inspection.peaks, TYPICAL_BAND))
    )
    (waves,) = delineate(beat, np.array([SAMPLES_BEFORE]))
    if waves is None:
        raise SignalQualityError(f"{record.name}: its J point was not found.")

    pattern = _lead_pattern(site, rng)
    facing = int(np.argmax([abs(pattern[lead]) for lead in seen.leads]))
    wide = waves.j_point - waves.qrs_onset > _WIDE_QRS_MS
    least = np.ptp(beat[facing, waves.qrs_onset : waves.j_point + 1])
    least *= _LEAST_SHARE_OF_WIDE if wide else _LEAST_SHARE
    height = max(least, np.exp(rng.uniform(*np.log(_HEIGHT_MV))))
    course = _time_course(waves, height, rng)

    shift = np.zeros(record.signal.shape[1])
    ms = np.arange(len(shift)) * 1000 / record.fs
    for start in inspection.source_peaks * 1000 / record.fs - SAMPLES_BEFORE:
        near = slice(*np.searchsorted(ms, [start, start + len(course)]))
        shift[near] += np.interp(ms[near] - start, np.arange(len(course)), course)
    added = np.outer([pattern[lead] for lead in record.leads], shift)
    return replace(record, signal=record.signal + added.astype(np.float32))


@dataclass(frozen=True)
class InjuredEntry(Entry):
    """A control's recording with an injury. Its one statement is the injury's site."""

    leads: tuple[str, ...] = ()
    any_leads: bool = False
    seed: int = 0

    def read(self) -> Record:
        inspection = inspect_signal(super().read(), self.leads, self.any_leads, median_beat=True)
        assert self.diagnosis is not None
        return injure(
            inspection, self.diagnosis.statements[0], np.random.default_rng([self.seed, 1])
        )


def injured_copy(
    entry: Entry, seed: int, leads: Sequence[str], sites: Sequence[str], any_leads: bool = False
) -> Entry:
    """For a model of these `leads` and `sites`. The seed draws the site, size and shape."""
    shares = [share for _, _, share in _SITES.values()]
    site = str(np.random.default_rng(seed).choice(list(_SITES), p=shares))
    taught = site if site in sites else _NEAREST_OF_SIX.get(site, site)
    return InjuredEntry(
        entry.source,
        f"{entry.name} with a simulated {site}",
        entry.patient,
        Diagnosis(True, taught, (taught,), statements=(site,), simulated=True),
        read_options=entry.read_options,
        leads=tuple(leads),
        any_leads=any_leads,
        seed=seed,
    )
