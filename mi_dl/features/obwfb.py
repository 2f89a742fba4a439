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
    """These features come from an optimal biorthogonal wavelet filter bank (Sharma et al. 2018).

    Each lead of a beat is z-scored and split into full-length bands. The features of a band are its
    fuzzy entropy, fractal dimension and Renyi entropy. As in the paper, the Renyi entropy is minus
    the logarithm of the band's energy in the one-sided spectrum. The paper does not say which
    fractal dimension it uses, but Higuchi's fits its tables.

    Args:
        example: The filters are designed as in the paper's example 1 or 2. Each of the next five
            settings overrides one part of that design, unless it is empty.
        lengths: These are the numbers of taps of the analysis low-pass filter (3, 7, 11 and so on)
            and of the synthesis low-pass filter (5, 9, 13 and so on). Both examples have `15,29`.
        regularity: These are the numbers of zeros that the two filters have at the Nyquist
            frequency. Both examples have `4,4`.
        band_edges: These are the passband and stopband edges of the analysis filter, and then those
            of the synthesis filter, as fractions of the Nyquist frequency. Both examples have
            `0.3801,0.6199,0.3375,0.6713`.
        analysis_weights: The design of the analysis filter gives these three weights to its spread
            in time, its spread in frequency and its passband error. The stopband energy gets the
            rest of 1. Example 1 has `0,0,0.5`.
        synthesis_weights: These are the same three weights for the synthesis filter. Example 1 has
            `0.01,0.067,0.5`.
        levels: The transform has this many levels, from 1 to 9, and gives one band more than it has
            levels.
        denoise: If true, the record is first denoised by shrinking its finest db6 wavelet details,
            as in the paper's clean data set. For the paper's noisy data set, turn this off and set
            `preprocess.highpass_hz` to null.
        fuzzy_dimension: The fuzzy entropy compares templates of this many samples.
        fuzzy_width: In the fuzzy entropy, two templates at the distance d match to the degree
            `exp(-d ** 2 / (fuzzy_width * s))`, where s is the band's standard deviation.
        higuchi_k: This is the largest stride of Higuchi's fractal dimension, in samples.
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
