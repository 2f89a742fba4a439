"""Features of an optimal biorthogonal wavelet filter bank (Sharma, Tan and Acharya 2018)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, ClassVar, Literal

import numpy as np

from mi_dl.argument_checks import check_choice, check_count, check_positive
from mi_dl.dsp.beats import cut_beats
from mi_dl.dsp.complexity import higuchi_dimension
from mi_dl.dsp.filter_bank import EXAMPLES, LowpassDesign, design_wavelet
from mi_dl.dsp.regularity import fuzzy_entropy
from mi_dl.dsp.series import z_score
from mi_dl.dsp.wavelets import denoise, wavelet_components
from mi_dl.errors import UsageError
from mi_dl.features.base import FeatureRows, FeatureSet

MEASURES = ("fuzzy_entropy", "fractal_dimension", "renyi_entropy")

# Stands in for the spread or energy of an empty band, so that its features are finite.
_NEGLIGIBLE = 1e-12

_cached_wavelet = lru_cache(maxsize=8)(design_wavelet)


@dataclass(frozen=True)
class Obwfb(FeatureSet):
    """`MEASURES` of the full-length sub-bands of each z-scored beat, for each lead.

    The Renyi entropy is the paper's: minus the log of the band's energy in the one-sided
    spectrum, not an entropy of a normalized distribution. The paper names neither its lead nor
    its fractal dimension; Higuchi's fits its tables.

    Args:
        example: Which of the paper's two designs to start from.
        lengths: Taps of the analysis and the synthesis low-pass. Empty keeps the example's,
            here and in the next four settings.
        regularity: Zeros at the Nyquist frequency of the two filters.
        band_edges: Passband and stopband edge of the analysis filter, then of the synthesis
            filter, as fractions of the Nyquist frequency.
        analysis_weights: Weights of time spread, frequency spread and passband error. Stopband
            energy takes what they leave of 1.
        synthesis_weights: The same for the synthesis filter.
        levels: Depth of the transform.
        denoise: Shrink the db6 details of the record first, as in the paper's clean data set.
        fuzzy_dimension: Template length of fuzzy entropy.
        fuzzy_width: Width of its membership function, times the band's standard deviation.
        higuchi_k: Largest stride of the fractal dimension.
    """

    name: ClassVar[str] = "obwfb"

    example: Literal[1, 2] = 1
    lengths: tuple[int, ...] = ()
    regularity: tuple[int, ...] = ()
    band_edges: tuple[float, ...] = ()
    analysis_weights: tuple[float, ...] = ()
    synthesis_weights: tuple[float, ...] = ()
    levels: int = 5
    denoise: bool = True
    fuzzy_dimension: int = 3
    fuzzy_width: float = 0.2
    higuchi_k: int = 15

    def __post_init__(self) -> None:
        check_choice("features.example", self.example, list(EXAMPLES))
        sizes = {
            "lengths": 2,
            "regularity": 2,
            "band_edges": 4,
            "analysis_weights": 3,
            "synthesis_weights": 3,
        }
        for setting, size in sizes.items():
            # JSON brings tuples back as lists.
            given = tuple(getattr(self, setting))
            object.__setattr__(self, setting, given)
            if len(given) not in (0, size):
                raise UsageError(f"features.{setting} takes {size} numbers or none, not {given}.")
        check_count("features.levels", self.levels, 1, 9)
        check_count("features.fuzzy_dimension", self.fuzzy_dimension, 1, 50)
        check_positive("features.fuzzy_width", self.fuzzy_width)
        check_count("features.higuchi_k", self.higuchi_k, 2)
        _cached_wavelet(*self.designs())

    def designs(self) -> list[LowpassDesign]:
        """The analysis and the synthesis design: the example's, with the settings laid over it."""
        designs = []
        for side, weights in enumerate((self.analysis_weights, self.synthesis_weights)):
            changes: dict[str, Any] = {"weights": weights} if weights else {}
            if self.lengths:
                changes["length"] = self.lengths[side]
            if self.regularity:
                changes["regularity"] = self.regularity[side]
            if self.band_edges:
                changes["passband"], changes["stopband"] = self.band_edges[2 * side : 2 * side + 2]
            designs.append(replace(EXAMPLES[self.example][side], **changes))
        return designs

    def names(self, leads: Sequence[str]) -> list[str]:
        bands = [f"A{self.levels}", *(f"D{level}" for level in range(self.levels, 0, -1))]
        return [f"{lead}_{band}_{name}" for lead in leads for band in bands for name in MEASURES]

    def extract(self, signal: np.ndarray, peaks: np.ndarray, leads: Sequence[str]) -> FeatureRows:
        signal = signal.astype(np.float64)
        if self.denoise:
            signal = denoise(signal, "db6")
        beats = z_score(cut_beats(signal, peaks))
        bands = wavelet_components(beats, _cached_wavelet(*self.designs()), self.levels)
        values = self.measure(bands).reshape(len(peaks), len(self.names(leads)))
        return FeatureRows(values.astype(np.float32), peaks)

    def measure(self, bands: np.ndarray) -> np.ndarray:
        """(..., time) -> (..., 3), in the order of `MEASURES`."""
        widths = self.fuzzy_width * np.maximum(bands.std(axis=-1), _NEGLIGIBLE)
        energy = (np.abs(np.fft.rfft(bands)) ** 2).sum(axis=-1)
        measures = (
            fuzzy_entropy(bands, self.fuzzy_dimension, widths, standardize=False),
            higuchi_dimension(bands, self.higuchi_k),
            -np.log(energy + _NEGLIGIBLE),
        )
        return np.stack(measures, axis=-1)
