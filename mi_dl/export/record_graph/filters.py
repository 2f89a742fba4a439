"""The filters of `dsp.filters` as matrices, since runtimes' Fourier transforms are slow."""

import math
from fractions import Fraction
from itertools import count
from typing import Any

import numpy as np

from mi_dl.dsp.filters import (
    Band,
    band_gain,
    closed_loop,
    loop_length,
    rate_ratio,
    settling_seconds,
)
from mi_dl.graphs.values import Value, arange, concatenate

# An odd rate is resampled by a simple ratio that is this close, which keeps the matrices small,
# and then interpolated between these neighbours.
_RATE_TOLERANCE = 1e-3
_SIMPLE_NUMERATOR = 125
_NEIGHBOURS = np.arange(-3, 5)
_LEAST_BLOCK = 32
# A response is cut off after this many cycles of a low-pass or a high-pass corner.
_LOWPASS_CYCLES, _HIGHPASS_CYCLES = 6.0, 1.6
# Where half the sampling rate limits the band, it rings for long: this many samples, by how much
# passes there. At 500 Hz a harmonic of the mains lies on that edge, and MVMD gives it a mode.
_EDGE_SAMPLES = {0.1: 768, 1e-3: 64}
_LONGEST_EDGE_SECONDS = 2.5
# The baseline is slow, so a few polynomials describe it over a tenth of a cycle.
_BASELINE_CYCLES, _BASELINE_TERMS = 0.1, 5
_FREQUENCIES = 2048
# Below this corner a high-pass is taken for the removal of a baseline.
_SLOW_HZ = 2.0


def _simple_ratio(exact: Fraction) -> Fraction:
    if exact.numerator <= _SIMPLE_NUMERATOR:
        return exact
    nearby = (1 / (1 / exact).limit_denominator(most) for most in count(20, 5))
    return next(ratio for ratio in nearby if abs(ratio / exact - 1) < _RATE_TOLERANCE)


def _frames(rows: Value, count: Value, side: int) -> Value:
    """(rows, count + 2 side, width) -> (rows, count, each block with `side` on either side)."""
    return rows.take(arange(count)[:, None] + np.arange(2 * side + 1), axis=1).reshape(0, 0, -1)


def _blocks_of_loop(loop: Value, count: Value, width: int, side: int) -> Value:
    reach = side * width
    whole = concatenate([loop[:, -reach:], loop, loop[:, : reach + width]], axis=1)
    return whole[:, : (count + 2 * side) * width].reshape(0, -1, width)


def _response(seconds: np.ndarray, fs: float, top_hz: float, band: Band) -> np.ndarray:
    """What a sample at `fs` adds to the output that lies `seconds` from it."""
    top_hz = min(top_hz, 3 * (band[1] or top_hz))
    hz = (np.arange(_FREQUENCIES) + 0.5) * top_hz / _FREQUENCIES
    gain = band_gain(hz, *band) * (2 * top_hz / _FREQUENCIES / fs)
    distances, places = np.unique(np.abs(seconds).round(9), return_inverse=True)
    parts = np.array_split(distances, 1 + len(distances) // 1024)
    values = np.concatenate([np.cos(2 * np.pi * np.outer(part, hz)) @ gain for part in parts])
    return values[places].reshape(seconds.shape)


def _scaled(time: Value, ratio: Fraction) -> Value:
    return (time * ratio.numerator + ratio.denominator - 1) // ratio.denominator


def _interpolate(rows: Value, length: Value, step: Fraction) -> Value:
    """At every `step` samples, by Lagrange's polynomial."""
    places = arange(length) * step.numerator
    fractions = (places % step.denominator / step.denominator)[:, None]
    powers = fractions.op("Pow", np.arange(len(_NEIGHBOURS), dtype=float))
    weights = powers @ np.linalg.inv(np.vander(_NEIGHBOURS, increasing=True))
    near = rows.transpose().take_clipped((places // step.denominator)[:, None] + _NEIGHBOURS)
    return (weights[:, None] @ near).reshape(0, -1).transpose()


def _filter_loop(loop: Value, time: Value, fs: float, fs_out: float, band: Band) -> Value:
    """The first `time` samples of a closed loop, as `filter_and_resample` gives them."""
    exact = rate_ratio(fs, fs_out)
    if (simple := _simple_ratio(exact)) == exact:
        return _filter_blocks(loop, time, fs, exact, band)
    beyond = time + math.ceil(len(_NEIGHBOURS) / simple)
    nearly = _filter_blocks(loop, beyond, fs, simple, band)
    return _interpolate(nearly, _scaled(time, exact), simple / exact)


def _filter_blocks(loop: Value, time: Value, fs: float, ratio: Fraction, band: Band) -> Value:
    highpass_hz, lowpass_hz = band
    if ratio == 1 and not any(band):
        return loop[:, :time]
    top_hz = fs * min(float(ratio), 1) / 2
    reach = max(
        _HIGHPASS_CYCLES / (highpass_hz or np.inf), _LOWPASS_CYCLES / (lowpass_hz or np.inf)
    )
    edge = band_gain(np.array([top_hz]), *band)[0] if ratio != 1 else 0
    ringing = next((samples for gain, samples in _EDGE_SAMPLES.items() if edge > gain), 0)
    reach = max(reach, min(ringing / (2 * top_hz), _LONGEST_EDGE_SECONDS))
    periods = math.ceil(_LEAST_BLOCK / min(ratio.numerator, ratio.denominator))
    width, outputs = periods * ratio.denominator, periods * ratio.numerator
    side = math.ceil(reach * fs / width)

    inputs = np.arange(-side * width, (side + 1) * width)
    seconds = (inputs[:, None] - np.arange(outputs) / float(ratio)) / fs
    taper = np.sin(np.pi / 2 * np.clip(4 * (1 - np.abs(seconds) / reach), 0, 1)) ** 2
    matrix = _response(seconds, fs, top_hz, band) * taper
    # An offset of the leads must pass whole or not at all.
    matrix += taper * ((0 if highpass_hz else 1) - matrix.sum(axis=0)) / taper.sum(axis=0)

    blocks = (time + width - 1) // width
    filtered = _frames(_blocks_of_loop(loop, blocks, width, side), blocks, side) @ matrix
    return filtered.reshape(0, -1)[:, : _scaled(time, ratio)]


def _remove_baseline(loop: Value, fs: float, highpass_hz: float) -> Value:
    """The high-pass of a whole closed loop. Its response lasts seconds, too long for one matrix."""
    width = max(round(_BASELINE_CYCLES * fs / highpass_hz), 1)
    side = math.ceil(_HIGHPASS_CYCLES * fs / highpass_hz / width)
    powers = np.vander(np.linspace(-1, 1, width), min(_BASELINE_TERMS, width), increasing=True)
    basis = np.linalg.qr(powers)[0]

    # A block that holds one term, filtered, and what shows of that in the blocks around it.
    length = 16 * (side + 1) * width
    gain = 1 - band_gain(np.fft.rfftfreq(length, 1 / fs), highpass_hz, None)
    spread = np.fft.irfft(np.fft.rfft(basis.T, length) * gain).reshape(len(basis.T), -1, width)
    mixing = np.concatenate([spread[:, -block] @ basis for block in range(-side, side + 1)])
    level = mixing[:: basis.shape[1], 0]
    level /= level.sum()

    blocks = (loop.size() + width - 1) // width
    terms = _blocks_of_loop(loop, blocks, width, side) @ basis
    baseline = _frames(terms, blocks, side) @ mixing @ basis.T
    return loop - baseline.reshape(0, -1)[:, : loop.size()]


class Matrices:
    """Stands in for `Spectrum`."""

    def __init__(self, signal: Any, fs: float) -> None:
        self.signal, self.fs = signal, fs

    def filtered(
        self, fs_out: float, bands: list[Band], settling: float | None = None
    ) -> list[Value]:
        fs, time, first = self.fs, self.signal.size(), self.signal[:, :1]
        padding, period = (
            (settling or settling_seconds(bands)) * fs,
            rate_ratio(fs, fs_out).denominator,
        )
        whole: Any = closed_loop(self.signal, loop_length(time, padding, period))
        results = []
        for highpass_hz, lowpass_hz in bands:
            loop = whole if highpass_hz else whole + first
            if highpass_hz and highpass_hz < _SLOW_HZ:
                loop, highpass_hz = _remove_baseline(loop, fs, highpass_hz), None
            results.append(_filter_loop(loop, time, fs, fs_out, (highpass_hz, lowpass_hz)))
        return results
