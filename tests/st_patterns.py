"""Textbook patterns of ST elevation, to add to real ECGs in tests and benchmarks.

They share nothing with the injury that models train on: the size in each lead comes from a table of
typical findings by artery, the time course is drawn through a few points, and the QRS complex and
the T wave are timed here, not by `mi_dl.dsp.delineation`.
"""

from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from mi_dl.dsp.r_peaks import locate_r_peaks
from mi_dl.records.leads import STANDARD_LEADS

# The J-point deviation in I, II and V1-V6, relative. The other limb leads follow from I and II.
PATTERNS = {
    "anterior": [
        (0.25, -0.15, 0.55, 1.0, 0.9, 0.55, 0.2, 0.0),  # proximal LAD: aVL up, III and aVF down
        (0.1, 0.0, 0.35, 0.9, 1.0, 0.75, 0.35, 0.1),  # middle LAD
        (0.05, 0.15, 0.15, 0.65, 1.0, 0.95, 0.55, 0.25),  # distal LAD, around the apex
    ],
    "inferior": [
        (-0.3, 0.7, 0.15, -0.2, -0.1, 0.0, 0.05, 0.1),  # proximal RCA: III above II, V1 up
        (-0.22, 0.78, -0.2, -0.5, -0.35, -0.1, 0.1, 0.2),  # distal RCA
        (0.05, 1.0, -0.3, -0.55, -0.35, 0.0, 0.3, 0.45),  # circumflex: II above III
    ],
    "lateral": [
        (0.8, -0.25, 0.05, 0.35, 0.05, 0.05, 0.25, 0.3),  # first diagonal: I, aVL and V2
        (0.7, 0.0, -0.25, -0.25, -0.05, 0.4, 0.95, 1.0),  # obtuse marginal: I, aVL, V5 and V6
        (0.5, 0.25, -0.3, -0.35, -0.1, 0.35, 0.9, 1.0),  # low lateral
    ],
    "posterior": [
        (0.0, 0.1, -0.6, -1.0, -0.9, -0.45, -0.05, 0.15),  # isolated
        (0.1, 0.25, -0.55, -1.0, -0.8, -0.3, 0.15, 0.3),  # reaching the inferolateral wall
    ],
}
WALLS = ("anterior", "inferior", "lateral", "posterior")

# The deviation, as a multiple of that at the J point, at shares of the way to the T wave's end.
SHARES = (0.0, 0.15, 0.35, 0.55, 0.7, 0.87, 1.0)
COURSES = {
    "concave": (1.0, 1.02, 1.15, 1.5, 1.65, 0.7, 0.0),
    "convex": (1.0, 1.2, 1.35, 1.25, 0.9, 0.25, 0.0),
    "tombstone": (1.0, 1.3, 1.5, 1.45, 1.15, 0.4, 0.0),
}
# A posterior infarct shows as level depression that ends in an upright T wave.
MIRRORED_COURSE = (1.0, 1.0, 0.95, 0.55, -0.1, -0.25, 0.0)
# The share of the R wave that a tombstone takes from the most affected lead.
LOST_R = 0.4


def twelve(eight):
    one, two, *chest = eight
    return np.array([one, two, two - one, -(one + two) / 2, one - two / 2, two - one / 2, *chest])


def lead_deviations(wall, rng):
    """The deviation of the twelve leads: 1 in the highest or, if posterior, -1 in the lowest."""
    typical = np.array(PATTERNS[wall][rng.integers(len(PATTERNS[wall]))])
    leads = twelve(typical * rng.uniform(0.85, 1.15, 8) + rng.normal(0, 0.04, 8))
    return leads / (-leads[6:9].min() if wall == "posterior" else leads.max())


def qrs_bounds(signal, fs, peaks):
    """Seconds from the R peak to the onset and the end of the QRS, by the spatial velocity."""
    offsets = np.arange(-140, 181) / 1000
    spline = CubicSpline(np.arange(signal.shape[1]) / fs, signal, axis=1)
    times = np.clip(peaks[:30, None] / fs + offsets, 0, spline.x[-1])
    beats = spline(times)
    beat = np.median(beats - beats.mean(axis=2, keepdims=True), axis=1)
    speed = np.linalg.norm(beat[:, 10:] - beat[:, :-10], axis=0)
    fast = offsets[5:-5][speed > 0.15 * speed.max()]
    # The complex is the run of fast moments, with short lulls, that lies nearest to the R peak.
    runs = np.split(fast, np.flatnonzero(np.diff(fast) > 0.02) + 1)
    run = min(runs, key=lambda moments: np.abs(moments).min())
    return min(run[0], -0.025), max(run[-1], 0.03)


def add_st_elevation(record, wall, millivolts, seed=0, shape=None):
    """A 12-lead record with the acute infarct of a wall added to every beat.

    `millivolts` is added at the J point of the most affected lead; for the posterior wall it is
    the depression in V1-V3. The seed draws the artery, the leads' sizes and, unless `shape` names
    one of COURSES, the time course.
    """
    rng = np.random.default_rng([seed, WALLS.index(wall)])
    rows = [STANDARD_LEADS.index(lead) for lead in record.leads]
    deviations = lead_deviations(wall, rng)
    drawn = rng.choice(list(COURSES), p=[0.4, 0.4, 0.2])
    shape = shape or drawn
    heights = np.array(MIRRORED_COURSE if wall == "posterior" else COURSES[shape])
    heights[1:] *= rng.uniform(0.9, 1.1) * rng.uniform(0.96, 1.04, len(heights) - 1)
    tombstone = shape == "tombstone" and wall != "posterior"

    peaks = locate_r_peaks(record.signal, record.fs)
    onset, j_point = qrs_bounds(record.signal, record.fs, peaks)
    period = np.median(np.diff(peaks)) / record.fs
    qt = rng.uniform(0.39, 0.43) * np.cbrt(period)  # Fridericia
    t_end = max(onset + qt, j_point + 0.16)
    # The injury shows during the last part of the complex, and in a tombstone from the R peak on.
    start = 0.0 if tombstone else j_point * rng.uniform(0.1, 0.4)
    moments = [
        start - 0.01,
        start,
        j_point - 0.008,
        *(j_point + np.multiply(SHARES, t_end - j_point)),
    ]
    course = PchipInterpolator([*moments, t_end + 0.01], [0, 0, 0.93, *heights, 0])

    # The beats just outside the record may reach into it.
    beats = np.concatenate([[peaks[0] / record.fs - period], peaks / record.fs])
    time = np.arange(record.signal.shape[1]) / record.fs
    wave = np.zeros_like(time)
    r_wave = np.zeros_like(time)
    for beat in beats:
        near = slice(*np.searchsorted(time, [beat + onset, beat + t_end]))
        since = time[near] - beat
        wave[near] += rng.normal(1, 0.02) * course(np.maximum(since, start))
        r_wave[near] += np.cos(np.pi / 2 * np.clip(since / min(-onset, j_point), -1, 1)) ** 2

    signal = record.signal + millivolts * np.outer(deviations[rows], wave)
    if tombstone:
        for row, lead in enumerate(rows):
            if lead >= 6 and deviations[lead] > 0:  # in limb leads it would break Einthoven's law
                above = np.maximum(record.signal[row] - np.median(record.signal[row]), 0)
                signal[row] -= LOST_R * deviations[lead] * r_wave * above
    return replace(record, signal=signal.astype(np.float32))
