"""Zero-phase filtering and resampling in one pass through the frequency domain.

The gain is that of a Butterworth filter run forwards and backwards. It is applied with NumPy's
FFT because importing scipy.signal takes longer than a whole prediction, and because the gain is
then the same function of frequency at every sampling rate.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cache, lru_cache
from typing import Any

import numpy as np

from mi_dl.dsp.arrays import arange, cached_for_numbers, traceable
from mi_dl.errors import UsageError

HIGHPASS_ORDER = 2
LOWPASS_ORDER = 8
# A filter's response has died away after this long, or this many cycles of the high-pass corner.
_SETTLING_SECONDS = 1.5
_SETTLING_CYCLES = 1.4
_PIECE_IN_MARGINS = 16
# Where nothing passes above this share of the output's rate, a fifth of the samples is enough.
# Each of the others follows from so many neighbours, to within about 0.01 µV (RMS) on real ECGs.
_SMOOTH_SHARE, _THINNING, _NEIGHBOURS = 0.055, 5, 8
# Less than a hundredth passes from this multiple of the low-pass corner on.
_STOP_BAND = 1.35
_SMOOTH_BITS = 30

Band = tuple[float | None, float | None]


@cache
def _smooth_numbers() -> np.ndarray:
    twos, threes, fives = (float(prime) ** np.arange(_SMOOTH_BITS) for prime in (2, 3, 5))
    products = np.outer(np.outer(twos, threes), fives)
    return products[products <= 1 << _SMOOTH_BITS].astype(int)


@cached_for_numbers
def loop_length(time: Any, padding: float, period: int) -> Any:
    """With `padding`, in so many periods as are a product of 2, 3 and 5: the FFT is fast on it."""
    periods, smooth = (time + (math.ceil(padding) + period - 1)) // period, _smooth_numbers()
    return np.where(periods <= smooth, smooth, 1 << _SMOOTH_BITS).min() * period


@lru_cache(maxsize=64)
def rate_ratio(fs: float, fs_out: float) -> Fraction:
    return Fraction(fs_out / fs).limit_denominator(10_000)


def resampled_rate(fs: float, fs_out: float) -> float:
    """The exact rate of `filter_and_resample`'s output: `fs_out`, unless `fs` is a very odd one."""
    return fs * float(rate_ratio(fs, fs_out))


@cached_for_numbers
def _bridge(time: Any, length: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The samples of the mirrored end and of the mirrored start, and the share of the latter."""
    steps = arange(length - time)
    folded = steps % (2 * time)
    inward = np.minimum(folded, 2 * time - 1 - folded)
    fade = 0.5 - 0.5 * np.cos((steps + 0.5) * (np.pi / (length - time)))
    return time - 1 - inward, inward[length - time - 1 - steps], fade.astype(np.float32)


def closed_loop(rows: np.ndarray, length: Any) -> np.ndarray:
    """`rows` less their first sample, so that a constant is exactly zero.

    Up to `length`, their mirrored end fades into their mirrored start, so no step remains.
    """
    rows = rows - rows[:, :1]
    ending, starting, fade = _bridge(rows.shape[1], length)
    end = rows.take(ending, axis=1)
    return np.concatenate([rows, end + fade * (rows.take(starting, axis=1) - end)], axis=1)


def band_gain(hz: np.ndarray, highpass_hz: float | None, lowpass_hz: float | None) -> np.ndarray:
    gain = np.ones(len(hz))
    if highpass_hz:
        gain -= 1 / (1 + (hz / highpass_hz) ** (2 * HIGHPASS_ORDER))
    if lowpass_hz:
        gain /= 1 + (hz / lowpass_hz) ** (2 * LOWPASS_ORDER)
    return gain


@lru_cache(maxsize=32)
def _gain(length_in: int, length_out: int, fs: float, band: Band) -> np.ndarray:
    """Of every bin below the lower of the two Nyquist frequencies."""
    hz = np.arange((min(length_in, length_out) + 1) // 2) * (fs / length_in)
    return (band_gain(hz, *band) * length_out).astype(np.complex64)


def settling_seconds(bands: Sequence[Band]) -> float:
    lowest_corner = min(highpass_hz or math.inf for highpass_hz, _ in bands)
    return max(_SETTLING_SECONDS, _SETTLING_CYCLES / lowest_corner)


def _inverse(transform: np.ndarray, gain: np.ndarray, length: int) -> np.ndarray:
    # NumPy transforms several rows at once only if it need not add the zeros itself.
    bins = np.zeros((len(transform), length // 2 + 1), np.complex64)
    np.multiply(transform[:, : len(gain)], gain, out=bins[:, : len(gain)])
    return np.fft.irfft(bins, length)


@cache
def _interpolation() -> np.ndarray:
    """From two blocks of _NEIGHBOURS samples to the block in their middle, by least squares."""
    shares = np.linspace(0, _SMOOTH_SHARE, 64)[:, None]
    # An ECG's tones weaken from about 10 Hz on, and count accordingly.
    sizes, turn = 1 / (1 + (shares / 0.01) ** 3), 2j * np.pi * shares
    given = sizes * np.exp(turn * _THINNING * (np.arange(_NEIGHBOURS) - 3))
    wanted = sizes * np.exp(turn * np.arange(_THINNING))
    weights = np.linalg.solve((given.conj().T @ given).real, (given.conj().T @ wanted).real)
    matrix = np.zeros((2 * _NEIGHBOURS, _NEIGHBOURS, _THINNING), np.float32)
    for sample in range(_NEIGHBOURS):
        matrix[sample : sample + _NEIGHBOURS, sample] = weights / weights.sum(axis=0)
    return matrix.reshape(len(matrix), -1)


def _interpolated(loop: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Samples `start` to `stop` of a `loop` at _THINNING times its rate."""
    first, skipped = divmod(start, _THINNING)
    count = -(-(stop - start + skipped) // (_THINNING * _NEIGHBOURS))
    ends = loop.take(np.arange(-3, 2 * _NEIGHBOURS), axis=1, mode="wrap")
    line = np.concatenate([ends[:, :3], loop, ends[:, 3:]], axis=1)
    row, size = line.strides
    shape, strides = (len(loop), count, 2 * _NEIGHBOURS), (row, size * _NEIGHBOURS, size)
    frames = np.ndarray(shape, line.dtype, line, first * size, strides).reshape(-1, shape[2])
    return (frames @ _interpolation()).reshape(len(loop), -1)[:, skipped : skipped + stop - start]


class Spectrum:
    """A float32 (rows, time) signal whose filtered copies share one forward transform."""

    def __init__(self, signal: np.ndarray, fs: float) -> None:
        self.signal = signal
        self.fs = fs
        self._transforms: dict[int, np.ndarray] = {}
        self._last: dict[tuple[Any, ...], list[np.ndarray]] = {}

    def filtered(
        self, fs_out: float, bands: Sequence[Band], settling: float | None = None
    ) -> list[np.ndarray]:
        """A copy at `fs_out` for each (high-pass, low-pass).

        Calls share the transform if they give the filters as many seconds for `settling`. The same
        call twice in a row gives the same arrays.
        """
        if (key := (fs_out, *bands, settling)) not in self._last:
            self._last = {key: self._filtered(fs_out, bands, settling)}
        return self._last[key]

    def _filtered(
        self, fs_out: float, bands: Sequence[Band], settling: float | None
    ) -> list[np.ndarray]:
        signal, ratio = self.signal, rate_ratio(self.fs, fs_out)
        up, down, time = ratio.numerator, ratio.denominator, signal.shape[1]
        if up == down and not any(map(any, bands)):
            return [signal] * len(bands)
        padding = (settling or settling_seconds(bands)) * self.fs
        # A long record goes piece by piece, each with enough around it for the filters to settle,
        # so that time grows linearly and the work stays in the processor's cache.
        margin = down * math.ceil(padding / down)
        piece = _PIECE_IN_MARGINS * margin
        total = -(-time * up // down)
        if time <= piece:
            return [self._piece(ratio, band, padding, 0, total) for band in bands]
        results = [np.empty((len(signal), total), np.float32) for _ in bands]
        for start in range(0, time, piece):
            first = max(0, start - margin)
            part = Spectrum(signal[:, first : start + piece + margin], self.fs)
            skipped = (start - first) * up // down
            for result, band in zip(results, bands, strict=True):
                target = result[:, start * up // down : (start + piece) * up // down]
                target[:] = part._piece(ratio, band, padding, skipped, skipped + target.shape[1])
        return results

    def _piece(
        self, ratio: Fraction, band: Band, padding: float, start: int, stop: int
    ) -> np.ndarray:
        """The filtered samples from `start` to `stop`."""
        up, down = ratio.numerator, ratio.denominator
        length_in = int(loop_length(self.signal.shape[1], padding, down))
        length_out = length_in // down * up
        if length_in not in self._transforms:
            # With any other scaling NumPy transforms in double precision.
            loop = closed_loop(self.signal, length_in)
            self._transforms[length_in] = np.fft.rfft(loop, norm="forward")
        top_hz = min(self.fs / 2, _STOP_BAND * (band[1] or math.inf))
        thin = top_hz * down <= _SMOOTH_SHARE * self.fs * up and length_out % _THINNING == 0
        length_out //= _THINNING if thin else 1
        gain = _gain(length_in, length_out, self.fs, band)
        loop = _inverse(self._transforms[length_in], gain, length_out)
        rows = _interpolated(loop, start, stop) if thin else loop[:, start:stop]
        return rows if band[0] else rows + self.signal[:, :1]


@traceable
def spectrum_of(signal: Any, fs: float) -> Spectrum:
    """record.onnx has its own kind."""
    return Spectrum(signal, fs)


def filter_and_resample(
    signal: np.ndarray,
    fs: float,
    fs_out: float,
    highpass_hz: float | None = None,
    lowpass_hz: float | None = None,
) -> np.ndarray:
    """Return (..., time) at `fs` as float32 at `fs_out`, both starting at the same instant."""
    if not (0 < fs < math.inf and 0 < fs_out < math.inf):
        raise UsageError(f"Sampling rates must be above 0 Hz, not {fs} and {fs_out}.")
    signal = np.asarray(signal, dtype=np.float32)
    if signal.shape[-1] == 0:
        return signal
    spectrum = Spectrum(signal.reshape(-1, signal.shape[-1]), fs)
    (rows,) = spectrum.filtered(fs_out, [(highpass_hz, lowpass_hz)])
    return np.ascontiguousarray(rows).reshape(*signal.shape[:-1], -1)
