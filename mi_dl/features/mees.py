"""Multiscale energy and eigenspace features (Sharma, Tripathy and Dandapat 2015)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, get_args

import numpy as np

from mi_dl.argument_checks import check_choice, check_count
from mi_dl.dsp.beats import SAMPLES_AFTER, SAMPLES_BEFORE, cut_beats
from mi_dl.dsp.wavelets import denoise, find_wavelet, wavelet_levels
from mi_dl.errors import UsageError
from mi_dl.features.base import FeatureRows, FeatureSet

Subset = Literal["all", "energy", "eigenvalues"]

# In mV squared, far below any recorder's noise: keeps the log of a flat lead finite.
_LEAST_POWER = 1e-10


@dataclass(frozen=True)
class Mees(FeatureSet):
    """These are the multiscale energy and eigenspace features of Sharma et al. 2015.

    A wavelet transform gives four bands: the coarsest approximation and the three coarsest details.
    The features of a band are each lead's mean energy and the largest eigenvalues of the covariance
    between the leads, all in mV squared.

    Args:
        wavelet: The transform and the denoising use the wavelet that has this name in PyWavelets.
            `bior4.4` is the paper's 9/7 pair.
        levels: The transform has this many levels, from 3 to 9.
        eigenvalues: This many eigenvalues are kept for each band. There are at most as many as
            there are leads.
        subset: `energy` keeps only the energies, `eigenvalues` keeps only the eigenvalues, and
            `all` keeps both.
        frame_beats: Detection uses the features of a frame of this many consecutive beats, while
            localization uses those of single beats. Frames do not overlap, so the beats after a
            record's last whole frame are left out. With 1, detection uses single beats too.
        denoise: If true, the record is first denoised by shrinking its finest wavelet details.
        log: If true, each feature is replaced by its base-10 logarithm, since energies span several
            orders of magnitude. The paper does this only in its plots.
    """

    name: ClassVar[str] = "mees"

    wavelet: str = "bior4.4"
    levels: int = 6
    eigenvalues: int = 6
    subset: Subset = "all"
    frame_beats: int = 4
    denoise: bool = True
    log: bool = False

    def __post_init__(self) -> None:
        find_wavelet(self.wavelet)
        check_count("features.levels", self.levels, 3, 9)
        check_count("features.eigenvalues", self.eigenvalues, 1)
        check_choice("features.subset", self.subset, get_args(Subset))
        check_count("features.frame_beats", self.frame_beats, 1)

    @property
    def block(self) -> int:
        return self.frame_beats

    def names(self, leads: Sequence[str]) -> list[str]:
        bands = [f"A{self.levels}", *(f"D{self.levels - finer}" for finer in range(3))]
        names = []
        if self.subset != "eigenvalues":
            names += [f"{lead}_{band}_energy" for band in bands for lead in leads]
        if self.subset != "energy":
            if len(leads) < self.eigenvalues:
                raise UsageError(
                    f"features.eigenvalues is {self.eigenvalues}, but {len(leads)} leads give "
                    f"{len(leads)} at most. Lower it, or add leads to preprocess.leads."
                )
            ranks = range(1, self.eigenvalues + 1)
            names += [f"{band}_eigenvalue{rank}" for band in bands for rank in ranks]
        # A sample holds the features of its frame, and then those of its own beat.
        return [f"frame_{name}" for name in names] + names if self.block > 1 else names

    def columns(self, detects: bool, leads: Sequence[str]) -> list[int]:
        every = super().columns(detects, leads)
        if self.block == 1:
            return every
        half = len(every) // 2
        return every[:half] if detects else every[half:]

    def extract(self, signal: np.ndarray, peaks: np.ndarray, leads: Sequence[str]) -> FeatureRows:
        width = len(self.names(leads))
        peaks = peaks[: len(peaks) - len(peaks) % self.block]
        if not len(peaks):
            return FeatureRows(np.empty((0, width), np.float32), peaks)
        signal = signal.astype(np.float64)
        if self.denoise:
            signal = denoise(signal, self.wavelet)
        values = self._describe(cut_beats(signal, peaks))
        if self.block > 1:
            frames = [
                self._describe(
                    signal[None, :, run[0] - SAMPLES_BEFORE : run[-1] + SAMPLES_AFTER + 1]
                )
                for run in peaks.reshape(-1, self.block)
            ]
            values = np.hstack([np.repeat(np.vstack(frames), self.block, axis=0), values])
        return FeatureRows(values.astype(np.float32), peaks)

    def _describe(self, segments: np.ndarray) -> np.ndarray:
        """(segments, leads, time) -> (segments, features)."""
        approximations, details = wavelet_levels(segments, self.wavelet, self.levels)
        bands = [approximations[-1], *details[:-4:-1]]
        parts = []
        if self.subset != "eigenvalues":
            parts += [(band**2).mean(axis=-1) for band in bands]
        if self.subset != "energy":
            for band in bands:
                centred = band - band.mean(axis=-1, keepdims=True)
                # Leads by leads. The paper's equations 3 and 4 are transposed.
                covariance = centred @ centred.swapaxes(1, 2) / (band.shape[-1] - 1)
                parts.append(np.linalg.eigvalsh(covariance)[:, ::-1][:, : self.eigenvalues])
        values = np.maximum(np.hstack(parts), 0)
        return np.log10(values + _LEAST_POWER) if self.log else values
