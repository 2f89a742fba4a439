"""Q, ST and T amplitudes of every lead (Arif, Malagore and Afsar 2012)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mi_dl.argument_checks import check_count
from mi_dl.dsp.amplitudes import ST_OFFSET_MS, measure_waves
from mi_dl.dsp.baseline import spline_baseline
from mi_dl.dsp.delineation import delineate
from mi_dl.features.base import FeatureRows, FeatureSet

MEASURES = ("q_amplitude", "st_deviation", "t_amplitude")


@dataclass(frozen=True)
class Morphology(FeatureSet):
    """These are the Q amplitude, ST deviation and T amplitude of each lead (Arif et al. 2012).

    They are measured in mV from the isoelectric level. A beat whose waves cannot be delineated is
    left out.

    Args:
        st_offset_ms: The ST level is read this many milliseconds after the J point, which is the
            end of the QRS complex. The largest offset is 200.
        spline_baseline: If true, the signal is first baseline-corrected by subtracting a cubic
            spline through the PQ segments.
    """

    name: ClassVar[str] = "morphology"

    st_offset_ms: int = ST_OFFSET_MS
    spline_baseline: bool = True

    def __post_init__(self) -> None:
        check_count("features.st_offset_ms", self.st_offset_ms, 0, 200)

    def names(self, leads: Sequence[str]) -> list[str]:
        return [f"{lead}_{name}" for lead in leads for name in MEASURES]

    def extract(self, signal: np.ndarray, peaks: np.ndarray, leads: Sequence[str]) -> FeatureRows:
        beats = delineate(signal, peaks)
        onsets = np.array([waves.qrs_onset for waves in beats if waves is not None])
        if self.spline_baseline and len(onsets):
            signal = signal - spline_baseline(signal, onsets)
        rows, kept = [], []
        for index, waves in enumerate(beats):
            measured = None if waves is None else measure_waves(signal, waves, self.st_offset_ms)
            if measured is not None:
                rows.append(np.stack([measured.q, measured.st, measured.t], axis=1))
                kept.append(index)
        values = np.array(rows, np.float32).reshape(len(rows), len(self.names(leads)))
        return FeatureRows(values, peaks[kept])
