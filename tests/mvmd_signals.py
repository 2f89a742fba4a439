"""Signals that MVMD's fast form gets wrong unless it hands them to the exact form."""

import numpy as np


def sharp_signals(beat):
    """The beat with mains hum, with a harmonic of it, and with tones above the last fine nodes."""
    time = np.arange(beat.shape[1]) / 1000
    phases = np.arange(len(beat))[:, None]
    tones = [(50, 1), (150, 0.2), (490, 0.3), (500, 0.02)]
    added = [size * np.cos(2 * np.pi * hz * time + phases) for hz, size in tones]
    return (beat + np.abs(beat).max() * np.stack(added)).astype(np.float32)
