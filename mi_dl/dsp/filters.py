"""Zero-phase filtering and resampling in one pass through the frequency domain.

The gain is that of a Butterworth filter run forwards and backwards. It is applied with NumPy's
FFT because importing scipy.signal takes longer than a whole prediction, and because the gain is
then the same function of frequency at every sampling rate.
"""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import lru_cache

import numpy as np

from mi_dl.errors import UsageError

HIGHPASS_ORDER = 2
LOWPASS_ORDER = 8
# A filter's response has died away after this long, or this many cycles of the high-pass corner.
_SETTLING_SECONDS = 1.5
_SETTLING_CYCLES = 1.4
_PIECE_IN_MARGINS = 16

Band = tuple[float | None, float | None]


@lru_cache(maxsize=64)
def smooth_number(at_least: int) -> int:
    """The smallest product of 2, 3 and 5 that is not below `at_least`; the FFT is fast on it."""
    odd_parts = (3**i * 5**j for i in range(20) for j in range(14))
    return min(odd << (-(-at_least // odd) - 1).bit_length() for odd in odd_parts)


@lru_cache(maxsize=64)
def rate_ratio(fs: float, fs_out: float) -> Fraction:
    return Fraction(fs_out / fs).limit_denominator(10_000)


def resampled_rate(fs: float, fs_out: float) -> float:
    """The exact rate of `filter_and_resample`'s output: `fs_out`, unless `fs` is a very odd one."""
    return fs * float(rate_ratio(fs, fs_out))


def _close_the_loop(signal: np.ndarray, length: int) -> np.ndarray:
    """Extend to `length` by fading the mirrored end into the mirrored start: no step remains."""
    time = signal.shape[-1]
    steps = np.arange(length - time)
    folded = steps % (2 * time)
    inward = np.minimum(folded, 2 * time - 1 - folded)
    fade = (0.5 - 0.5 * np.cos(np.pi * (steps + 0.5) / len(steps))).astype(signal.dtype)
    bridge = (1 - fade) * signal[:, time - 1 - inward] + fade * signal[:, inward[::-1]]
    return np.concatenate([signal, bridge], axis=-1)


def band_gain(hz: np.ndarray, highpass_hz: float | None, lowpass_hz: float | None) -> np.ndarray:
    gain = np.ones(len(hz))
    if highpass_hz:
        gain -= 1 / (1 + (hz / highpass_hz) ** (2 * HIGHPASS_ORDER))
    if lowpass_hz:
        gain /= 1 + (hz / lowpass_hz) ** (2 * LOWPASS_ORDER)
    return gain


@lru_cache(maxsize=32)
def _gain(
    bins: int, hz_per_bin: float, highpass_hz: float | None, lowpass_hz: float | None
) -> np.ndarray:
    return band_gain(np.arange(bins) * hz_per_bin, highpass_hz, lowpass_hz).astype(np.float32)


def settling_seconds(bands: Sequence[Band]) -> float:
    lowest_corner = min(highpass_hz or math.inf for highpass_hz, _ in bands)
    return max(_SETTLING_SECONDS, _SETTLING_CYCLES / lowest_corner)


def _filter_whole(
    rows: np.ndarray, fs: float, ratio: Fraction, padding_seconds: float, bands: Sequence[Band]
) -> Iterator[np.ndarray]:
    """One result a band, which still ends in its padding."""
    periods = smooth_number(math.ceil((rows.shape[1] + padding_seconds * fs) / ratio.denominator))
    length_in, length_out = periods * ratio.denominator, periods * ratio.numerator
    # Every bin below the lower of the two Nyquist frequencies.
    bins = (min(length_in, length_out) + 1) // 2
    spectrum = np.fft.rfft(_close_the_loop(rows, length_in))[:, :bins]
    for band in bands:
        gain = _gain(bins, fs / length_in, *band) * float(ratio)
        yield np.fft.irfft(spectrum * gain, length_out)


def filter_bands(
    signal: np.ndarray, fs: float, fs_out: float, bands: Sequence[Band]
) -> list[np.ndarray]:
    """As `filter_and_resample` for each (high-pass, low-pass), from one forward transform."""
    if not (0 < fs < math.inf and 0 < fs_out < math.inf):
        raise UsageError(f"Sampling rates must be above 0 Hz, not {fs} and {fs_out}.")
    signal = np.asarray(signal, dtype=np.float32)
    ratio = rate_ratio(fs, fs_out)
    time = signal.shape[-1]
    if time == 0 or (ratio == 1 and not any(map(any, bands))):
        return [signal] * len(bands)

    rows = signal.reshape(-1, time)
    results = [np.empty((len(rows), math.ceil(time * ratio)), dtype=np.float32) for _ in bands]
    # A long record goes piece by piece, each with enough around it for the filters to settle, so
    # that time grows linearly and the work stays in the processor's cache.
    settling = settling_seconds(bands)
    margin = ratio.denominator * math.ceil(settling * fs / ratio.denominator)
    piece = _PIECE_IN_MARGINS * margin
    for start in range(0, time, piece):
        first = max(0, start - margin)
        parts = _filter_whole(rows[:, first : start + piece + margin], fs, ratio, settling, bands)
        for result, filtered in zip(results, parts, strict=True):
            target = result[:, int(start * ratio) : int((start + piece) * ratio)]
            target[:] = filtered[:, int((start - first) * ratio) :][:, : target.shape[1]]
    return [result.reshape(*signal.shape[:-1], -1) for result in results]


def filter_and_resample(
    signal: np.ndarray,
    fs: float,
    fs_out: float,
    highpass_hz: float | None = None,
    lowpass_hz: float | None = None,
) -> np.ndarray:
    """Return (..., time) at `fs` as float32 at `fs_out`, both starting at the same instant."""
    return filter_bands(signal, fs, fs_out, [(highpass_hz, lowpass_hz)])[0]
