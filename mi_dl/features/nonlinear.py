"""Twelve nonlinear measures of eight wavelet bands (Acharya et al. 2016)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mi_dl.argument_checks import check_count, check_positive
from mi_dl.dsp import complexity, entropy, regularity
from mi_dl.dsp.beats import BEAT_LENGTH, cut_beats
from mi_dl.dsp.wavelets import denoise, find_wavelet, wavelet_levels
from mi_dl.errors import UsageError
from mi_dl.features.base import FeatureRows, FeatureSet

MEASURES = (
    "approximate_entropy",
    "energy",
    "fuzzy_entropy",
    "kolmogorov_sinai_entropy",
    "permutation_entropy",
    "renyi_entropy",
    "shannon_entropy",
    "tsallis_entropy",
    "wavelet_entropy",
    "fractal_dimension",
    "kolmogorov_complexity",
    "lyapunov_exponent",
)
ALL_LEADS = "all"

# In mV squared, far below any recorder's noise: keeps the log of an empty band finite.
_LEAST_ENERGY = 1e-12


@dataclass(frozen=True)
class Nonlinear(FeatureSet):
    """These are the twelve nonlinear measures of Acharya et al. 2016, most of them entropies.

    They are computed for each lead, on the approximation and detail coefficients of every level of
    a wavelet transform. Where the paper's formulas are garbled, the definitions that it cites are
    used. Entropies are in nats, and energy is in mV squared.

    Args:
        detection_lead: Detection uses the features of this lead. Give one of `preprocess.leads`, or
            `all`. If there is only one lead, every stage uses it.
        localization_lead: Localization, and the one model of `stages: single`, use the features of
            this lead. Give one of `preprocess.leads`, or `all`.
        wavelet: The transform and the denoising use the wavelet that has this name in PyWavelets.
        levels: The transform has this many levels, each of which gives two bands.
        denoise: If true, the record is first denoised by shrinking its finest wavelet details.
        log_energy: If true, the energy is replaced by its base-10 logarithm. Otherwise its long
            tail would dominate the distance between samples.
        dimension: The approximate and Kolmogorov-Sinai entropies compare templates of this many
            coefficients. This is also the embedding dimension of the Lyapunov exponent.
        tolerance: In those two entropies, templates match if they differ by at most this many
            standard deviations of the band.
        fuzzy_dimension: The fuzzy entropy compares templates of this many coefficients.
        fuzzy_width: This is the width of the fuzzy entropy's membership function, on the z-scored
            band.
        permutation_order: The permutation entropy counts ordinal patterns of this many
            coefficients, from 2 to 7.
        entropy_order: This is the order of the Renyi and Tsallis entropies.
        histogram_bins: The Tsallis entropy is that of an amplitude histogram with this many bins.
        higuchi_k: This is the largest stride of Higuchi's fractal dimension, in coefficients. It is
            capped at half of the band's length.
        lyapunov_separation: For the Lyapunov exponent, two points count as neighbours only if they
            are more than this many coefficients apart in time.
        lyapunov_steps: The Lyapunov exponent follows each pair of neighbours for this many
            coefficients.
    """

    name: ClassVar[str] = "nonlinear"

    detection_lead: str = "V5"
    localization_lead: str = "V3"
    wavelet: str = "db6"
    levels: int = 4
    denoise: bool = True
    log_energy: bool = True
    dimension: int = 2
    tolerance: float = 0.2
    fuzzy_dimension: int = 3
    fuzzy_width: float = 0.2
    permutation_order: int = 3
    entropy_order: float = 2.0
    histogram_bins: int = 10
    higuchi_k: int = 128
    lyapunov_separation: int = 5
    lyapunov_steps: int = 10

    def __post_init__(self) -> None:
        check_count("features.levels", self.levels, 1, 9)
        check_count("features.dimension", self.dimension, 1)
        check_positive("features.tolerance", self.tolerance)
        check_count("features.fuzzy_dimension", self.fuzzy_dimension, 1)
        check_positive("features.fuzzy_width", self.fuzzy_width)
        check_count("features.permutation_order", self.permutation_order, 2, 7)
        check_positive("features.entropy_order", self.entropy_order)
        check_count("features.histogram_bins", self.histogram_bins, 2, BEAT_LENGTH)
        check_count("features.higuchi_k", self.higuchi_k, 2)
        check_count("features.lyapunov_separation", self.lyapunov_separation, 0)
        check_count("features.lyapunov_steps", self.lyapunov_steps, 2)
        shortest, taps = BEAT_LENGTH, find_wavelet(self.wavelet).dec_len
        for _ in range(self.levels):
            shortest = (shortest + taps - 1) // 2
        needed = max(
            self.dimension + self.lyapunov_steps + 2 * self.lyapunov_separation,
            self.fuzzy_dimension + 2,
            self.permutation_order,
            4,
        )
        if shortest < needed:
            raise UsageError(
                f"With features.levels {self.levels} the shortest band has {shortest} "
                f"coefficients, but the measures need {needed}. Lower the levels, the dimensions, "
                "features.lyapunov_steps or features.lyapunov_separation."
            )

    def names(self, leads: Sequence[str]) -> list[str]:
        for detects in (True, False):
            self._stage_leads(detects, leads)
        bands = [f"{kind}{level}" for level in range(1, self.levels + 1) for kind in "AD"]
        return [f"{lead}_{band}_{name}" for lead in leads for band in bands for name in MEASURES]

    def columns(self, detects: bool, leads: Sequence[str]) -> list[int]:
        prefixes = tuple(f"{lead}_" for lead in self._stage_leads(detects, leads))
        return [i for i, name in enumerate(self.names(leads)) if name.startswith(prefixes)]

    def extract(self, signal: np.ndarray, peaks: np.ndarray, leads: Sequence[str]) -> FeatureRows:
        width = len(self.names(leads))
        signal = signal.astype(np.float64)
        if self.denoise:
            signal = denoise(signal, self.wavelet)
        approximations, details = wavelet_levels(
            cut_beats(signal, peaks), self.wavelet, self.levels
        )
        levels = [
            self.measure(np.stack(pair, 2)) for pair in zip(approximations, details, strict=True)
        ]
        values = np.stack(levels, axis=2).reshape(len(peaks), width)
        return FeatureRows(values.astype(np.float32), peaks)

    def measure(self, bands: np.ndarray) -> np.ndarray:
        """(..., coefficients) -> (..., 12), in the order of `MEASURES`."""
        approximate, sample = regularity.match_entropies(bands, self.dimension, self.tolerance)
        energy = (bands**2).sum(axis=-1)
        spectrum = entropy.spectral_distribution(bands)
        amplitudes = entropy.amplitude_distribution(bands, self.histogram_bins)
        measures = (
            approximate,
            np.log10(energy + _LEAST_ENERGY) if self.log_energy else energy,
            regularity.fuzzy_entropy(bands, self.fuzzy_dimension, self.fuzzy_width),
            sample,
            entropy.shannon_entropy(entropy.ordinal_distribution(bands, self.permutation_order)),
            entropy.renyi_entropy(spectrum, self.entropy_order),
            entropy.shannon_entropy(spectrum),
            entropy.tsallis_entropy(amplitudes, self.entropy_order),
            entropy.shannon_entropy(entropy.energy_distribution(bands)),
            complexity.higuchi_dimension(bands, self.higuchi_k),
            complexity.lempel_ziv_complexity(bands),
            complexity.lyapunov_exponent(
                bands, self.dimension, self.lyapunov_separation, self.lyapunov_steps
            ),
        )
        return np.stack(measures, axis=-1)

    def _stage_leads(self, detects: bool, leads: Sequence[str]) -> Sequence[str]:
        setting = "detection_lead" if detects else "localization_lead"
        wanted = getattr(self, setting)
        if wanted == ALL_LEADS or len(leads) == 1:
            return leads
        chosen = [lead for lead in leads if lead.lower() == wanted.lower()]
        if not chosen:
            raise UsageError(
                f"features.{setting} is '{wanted}', which is not in preprocess.leads. "
                f"Add it there, or choose from: {', '.join([*leads, ALL_LEADS])}."
            )
        return chosen
