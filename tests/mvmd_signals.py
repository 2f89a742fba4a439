"""Signals for MVMD, among them those that its fast form must hand to the exact form."""

import numpy as np

from mi_dl.datasets.synthetic import simulate_record
from mi_dl.features.preprocessing import Preprocessing, prepare


def simulated_beats():
    # Unfiltered, the simulator's white noise would send most of them to the exact form.
    settings = Preprocessing(leads=("X", "Y", "Z"), normalize="peak", lowpass_hz=100)
    return prepare(simulate_record("IMI", seconds=5), settings).beats()


def assert_close(modes, expected, signals, tolerance):
    """`tolerance` is a share of each signal's own peak, so a flat one must give zeros."""
    differences = np.abs(modes - expected).max(axis=(1, 2, 3))
    peaks = np.abs(signals).max(axis=(1, 2))
    assert (differences <= tolerance * peaks).all(), f"{differences} for peaks of {peaks}"


def sharp_signals(beat):
    """The beat with mains hum, with a harmonic of it, and with tones above the last fine nodes."""
    time = np.arange(beat.shape[1]) / 1000
    phases = np.arange(len(beat))[:, None]
    tones = [(50, 1), (150, 0.2), (490, 0.3), (500, 0.02)]
    added = [size * np.cos(2 * np.pi * hz * time + phases) for hz, size in tones]
    return (beat + np.abs(beat).max() * np.stack(added)).astype(np.float32)
