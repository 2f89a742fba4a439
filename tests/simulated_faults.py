"""What goes wrong with recordings, done to 12-lead records in tests and benchmarks.

The electrode swaps are computed from the electrodes' potentials, not as the checks' training is.
"""

from dataclasses import replace

import numpy as np
from scipy.signal import butter, resample_poly, sosfiltfilt
from st_patterns import twelve

from mi_dl.dsp.r_peaks import detect_r_peaks

RIGHT_ARM, LEFT_ARM, LEFT_LEG = range(3)
ROWS = {"3x4": 3, "6x2": 6}


def with_signal(record, signal):
    return replace(record, signal=np.asarray(signal, np.float32))


def scaled(record, factor):
    return with_signal(record, factor * record.signal)


def swap_electrodes(record, first, second):
    potentials = [0 * record.signal[0], record.signal[0], record.signal[1]]
    potentials[first], potentials[second] = potentials[second], potentials[first]
    right, left, leg = potentials
    return with_signal(record, twelve([left - right, leg - right, *record.signal[6:12]]))


def swap_columns(record, first, second):
    names = {first: second, second: first}
    rows = [record.leads.index(names.get(lead, lead)) for lead in record.leads]
    return with_signal(record, record.signal[rows])


def _own_stretch(record, layout):
    length = record.signal.shape[1]
    width = length * ROWS[layout] // 12
    return np.arange(length) // width == np.arange(12)[:, None] // ROWS[layout]


def on_paper(record, layout, strips=(), filling=np.nan):
    """Each lead over its own stretch only, but for the rhythm `strips`."""
    own = _own_stretch(record, layout) | np.isin(record.leads, strips)[:, None]
    return with_signal(record, np.where(own, record.signal, filling))


def side_by_side(record, layout):
    return with_signal(record, record.signal[_own_stretch(record, layout)].reshape(12, -1))


def with_noise(record, rng, start=0.0, seconds=3.0):
    """White or muscle-like noise of 0.2 to 1 mV, in each electrode or in each column."""
    span = slice(round(start * record.fs), round((start + seconds) * record.fs))
    noise = rng.normal(size=record.signal[:, span].shape)
    if rng.random() < 0.5:
        noise = sosfiltfilt(
            butter(2, (2, min(25, 0.4 * record.fs)), "bandpass", fs=record.fs, output="sos"), noise
        )
    if rng.random() < 0.5:
        noise = twelve(noise[:8])
    signal = record.signal.copy()
    signal[:, span] += noise / noise.std() * rng.uniform(0.2, 1)
    return with_signal(record, signal)


def with_pulse(record, rng, end=None):
    """A pulse of 0.5 to 2 mV at an `end`, with or without baseline, noise and rounded edges."""
    before, top, after = (
        round(record.fs * rng.choice(seconds))
        for seconds in ([0, 0.1, 0.2, 0.5], [0.1, 0.2, 0.2, 0.4], [0.04, 0.1, 0.3])
    )
    wave = np.repeat([0, rng.choice([0.5, 1, 1, 2]), 0], [before, top, after])
    if rng.random() < 0.3:
        wave = sosfiltfilt(butter(2, min(40, 0.4 * record.fs), fs=record.fs, output="sos"), wave)
    pulse = np.tile(wave, (12, 1))
    if rng.random() < 0.3:
        pulse = twelve(pulse[:8])
    if rng.random() < 0.3:
        pulse = pulse + rng.normal(0, 0.005, pulse.shape)
    if (end or rng.choice(["start", "end"])) == "start":
        return with_signal(record, np.hstack([pulse[:, ::-1], record.signal]))
    return with_signal(record, np.hstack([record.signal, pulse]))


def as_median_beat(record, before=0.45, seconds=1.2):
    """The median of windows around the beats, at 500 Hz."""
    signal = resample_poly(record.signal, 500, round(record.fs), axis=1, padtype="line")
    starts = detect_r_peaks(signal, 500) - round(500 * before)
    length = round(500 * seconds)
    beats = np.array(
        [signal[:, at : at + length] for at in starts if 0 <= at < signal.shape[1] - length]
    )
    beat = np.median(beats - np.median(beats, axis=2, keepdims=True), axis=0)
    return replace(with_signal(record, beat), fs=500.0)
