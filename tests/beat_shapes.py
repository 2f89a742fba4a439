"""A train of piecewise beats whose landmarks and amplitudes are known exactly."""

import numpy as np

# Milliseconds from the R peak.
P_PEAK, QRS_ONSET, J_POINT, T_PEAK, T_END = -150, -45, 50, 270, 350


def lobe(time, centre, half_width):
    return np.where(
        abs(time - centre) < half_width, np.cos((time - centre) / half_width * np.pi / 2), 0
    )


def beat_train(q, st, t, beats=8, period=900, p=0.12):
    """A (leads, time) signal at 1000 Hz with these amplitudes (leads,) in mV, and its R peaks."""
    time = np.arange(period) - 350
    rows = []
    for q_mv, st_mv, t_mv in zip(q, st, t, strict=True):
        corners = [QRS_ONSET, -25, 0, 25, J_POINT, T_PEAK + 30, T_END]
        outline = np.interp(time, corners, [0, q_mv, 1.2, -0.4, st_mv, st_mv, 0])
        waves = p * lobe(time, P_PEAK, 50) + (t_mv - st_mv) * lobe(time, T_PEAK, T_END - T_PEAK)
        rows.append(outline + waves)
    return np.tile(rows, beats), 350 + period * np.arange(beats)
