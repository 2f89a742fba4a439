"""The optimal biorthogonal two-band filter bank of Sharma, Tan and Acharya (2018).

Both low-pass filters are symmetric. Each minimizes a weighted sum of time spread, frequency
spread, passband error and stopband energy at unit norm under linear constraints, so it is the
lowest eigenvector of the cost within their null space.

Departures from the printed equations: (11) is integrated from the stopband edge to pi, the last
entry of (13) has no factor N, the first column of (21) is 1 and then zeros, (23) selects the even
taps, and (26) takes the sqrt(2) scaling of (12).
"""

from dataclasses import dataclass

import numpy as np
import pywt

from mi_dl.argument_checks import check_count
from mi_dl.errors import UsageError


@dataclass(frozen=True)
class LowpassDesign:
    """The requirements for one low-pass filter of the bank, which `design_filters` takes.

    `EXAMPLES[1]` and `EXAMPLES[2]` in this module hold the paper's two designs, each as a pair of
    the analysis filter and the synthesis filter.

    Attributes:
        length: The number of taps, which is odd and at most 127.
        regularity: The number of zeros at the Nyquist frequency, which is even and at least 2.
        passband: The edge of the passband, as a fraction of the Nyquist frequency.
        stopband: The edge of the stopband, as a fraction of the Nyquist frequency.
        weights: The weights of time spread, frequency spread and passband error in the cost that
            is minimized. The weight of the stopband energy is 1 minus their sum.

    Raises:
        MiDlError: A value is out of range.

    Examples:
        >>> from mi_dl.dsp.filter_bank import EXAMPLES, LowpassDesign
        >>> analysis = LowpassDesign(15, 4, passband=0.3801, stopband=0.6199, weights=(0, 0, 0.5))
        >>> analysis == EXAMPLES[1][0]
        True
    """

    length: int
    regularity: int
    passband: float
    stopband: float
    weights: tuple[float, float, float]

    def __post_init__(self) -> None:
        check_count("A filter's length", self.length, 3, 127)
        if self.length % 2 == 0:
            raise UsageError(f"A filter's length must be odd, not {self.length}.")
        check_count("A filter's regularity", self.regularity, 2, self.length - 1)
        if self.regularity % 2:
            raise UsageError(f"A filter's regularity must be even, not {self.regularity}.")
        if not 0 < self.passband <= self.stopband < 1:
            raise UsageError(
                "Band edges must satisfy 0 < passband <= stopband < 1, "
                f"not {self.passband} and {self.stopband}."
            )
        if len(self.weights) != 3 or min(self.weights) < 0 or not sum(self.weights) <= 1 + 1e-12:
            raise UsageError(
                "A filter needs three weights of 0 or more that sum to 1 at most, "
                f"not {self.weights}."
            )


# The paper's design examples, as (analysis, synthesis).
EXAMPLES = {
    1: (
        LowpassDesign(15, 4, 0.3801, 0.6199, (0.0, 0.0, 0.5)),
        LowpassDesign(29, 4, 0.3375, 0.6713, (0.01, 0.067, 0.5)),
    ),
    2: (
        LowpassDesign(15, 4, 0.3801, 0.6199, (0.1, 0.9, 0.0)),
        LowpassDesign(29, 4, 0.3375, 0.6713, (0.4, 0.6, 0.0)),
    ),
}


def design_filters(
    analysis: LowpassDesign, synthesis: LowpassDesign
) -> tuple[np.ndarray, np.ndarray]:
    """Design the two low-pass filters of an optimal biorthogonal wavelet filter bank.

    This is the design of Sharma, Tan and Acharya (2018), which the method
    [`obwfb`](classical-methods.md#obwfb) uses. The analysis filter is a half-band filter. The
    synthesis filter is its partner, with which the bank reconstructs a signal perfectly.

    Args:
        analysis: The requirements for the analysis filter. Its length is 3, 7, 11 and so on.
        synthesis: The requirements for the synthesis filter. Its length is 5, 9, 13 and so on.

    Returns:
        The taps of the analysis filter and those of the synthesis filter. Each filter is
            symmetric, and its taps sum to the square root of 2.

    Raises:
        MiDlError: A length is not allowed, or no filter meets the requirements.

    Examples:
        >>> from mi_dl.dsp.filter_bank import EXAMPLES, design_filters
        >>> analysis_taps, synthesis_taps = design_filters(*EXAMPLES[1])
        >>> len(analysis_taps), len(synthesis_taps)
        (15, 29)
        >>> print(analysis_taps.sum().round(4))
        1.4142
    """
    if analysis.length % 4 != 3:
        raise UsageError(
            f"The half-band analysis filter's length must be 3, 7, 11 ..., not {analysis.length}."
        )
    if synthesis.length % 4 != 1:
        raise UsageError(
            f"The synthesis filter's length must be 5, 9, 13 ..., not {synthesis.length}."
        )
    even_taps = np.eye(analysis.length)[analysis.length // 2 + 2 :: 2]
    analysis_taps = _solve(analysis, even_taps, "analysis")

    # Reconstruction is perfect when the product of the two filters is half-band too.
    product = np.stack([np.convolve(analysis_taps, tap) for tap in np.eye(synthesis.length)], 1)
    return analysis_taps, _solve(synthesis, product[len(product) // 2 + 2 :: 2], "synthesis")


def design_wavelet(analysis: LowpassDesign, synthesis: LowpassDesign) -> pywt.Wavelet:
    """Design the bank and wrap it for PyWavelets and `wavelet_components`."""
    analysis_taps, synthesis_taps = design_filters(analysis, synthesis)
    # PyWavelets wants four filters of one even length, the two sides centred a sample apart.
    length = max(analysis.length, synthesis.length) + 1
    analysis_low = np.pad(analysis_taps, (length - analysis.length) // 2 + np.array([1, 0]))
    synthesis_low = np.pad(synthesis_taps, (length - synthesis.length) // 2 + np.array([0, 1]))
    signs = (-1.0) ** np.arange(length)
    bank = (analysis_low, -signs * synthesis_low, synthesis_low, signs * analysis_low)
    return pywt.Wavelet("obwfb", filter_bank=bank)


def _solve(design: LowpassDesign, constraints: np.ndarray, role: str) -> np.ndarray:
    """The cheapest symmetric, regular filter whose taps `constraints` maps to zero."""
    from scipy.linalg import null_space

    half = design.length // 2
    n = np.arange(-half, half + 1)
    symmetric = (np.abs(n)[:, None] == np.arange(half + 1)).astype(float)
    symmetric /= np.linalg.norm(symmetric, axis=0)
    # Chebyshev polynomials span the same moments as the paper's powers, and stay well scaled.
    moments = np.polynomial.chebyshev.chebvander(n / half, design.regularity - 2)[:, ::2].T
    conditions = np.vstack([moments * (-1.0) ** n, constraints])
    basis = symmetric @ null_space(conditions @ symmetric, rcond=1e-13)
    if basis.size:
        taps = basis @ np.linalg.eigh(basis.T @ _cost(design, n) @ basis)[1][:, 0]
        if abs(taps.sum()) > 1e-3:
            return taps * np.sqrt(2) / taps.sum()
    raise UsageError(
        f"No {role} low-pass of length {design.length} has regularity {design.regularity} "
        "and meets the other conditions. Lengthen it or lower its regularity."
    )


def _cost(design: LowpassDesign, n: np.ndarray) -> np.ndarray:
    """The matrix R of the cost h' R h for symmetric taps h at positions `n`, in closed form."""
    lags = n[:, None] - n
    passband, stopband = design.passband, design.stopband
    time_spread = np.diag(n**2.0)
    frequency_spread = np.where(
        lags == 0, np.pi**2 / 3, 2 * (-1.0) ** lags / np.maximum(lags**2, 1)
    )
    ripple = np.sinc(passband * n)
    passband_error = passband * (1 - ripple[:, None] - ripple + np.sinc(passband * lags))
    stopband_energy = np.eye(len(n)) - stopband * np.sinc(stopband * lags)
    time, frequency, flatness = design.weights
    return (
        time * time_spread
        + frequency * frequency_spread
        + flatness * passband_error
        + (1 - time - frequency - flatness) * stopband_energy
    )
