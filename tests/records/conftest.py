import numpy as np
import pytest

from mi_dl.records.leads import STANDARD_LEADS
from mi_dl.records.record import Record

# Each wave as (seconds from R, width, mV in I, II and V1-V6).
WAVES = [
    (-0.16, 0.022, [0.08, 0.12, 0.04, 0.05, 0.06, 0.06, 0.06, 0.06]),
    (0.0, 0.011, [0.7, 1.2, 0.2, 0.5, 0.9, 1.4, 1.3, 1.0]),
    (0.03, 0.011, [-0.1, -0.3, -0.9, -1.3, -0.8, -0.4, -0.2, -0.1]),
    (0.27, 0.045, [0.2, 0.3, 0.05, 0.45, 0.45, 0.4, 0.3, 0.25]),
]


@pytest.fixture(scope="session")
def make_ecg():
    """A 12-lead record with R peaks at 0.5 s and every `interval` after."""

    def make(seconds=10, fs=250.0, interval=0.8, noise=0.005):
        time = np.arange(round(seconds * fs)) / fs
        phase = (time - 0.5 + 0.3 * interval) % interval - 0.3 * interval
        eight = sum(np.outer(mv, np.exp(-(((phase - at) / w) ** 2) / 2)) for at, w, mv in WAVES)
        one, two, *chest = eight + np.random.default_rng(0).normal(0, noise, eight.shape)
        limbs = [one, two, two - one, -(one + two) / 2, one - two / 2, two - one / 2]
        signal = np.rint(2000 * np.array(limbs + chest)) / 2000
        return Record(signal.astype(np.float32), STANDARD_LEADS, fs, "ecg")

    return make


@pytest.fixture(scope="session")
def ecg(make_ecg):
    """Short, because it is written in every format. Tests must not change it."""
    record = make_ecg(seconds=4, fs=200.0)
    record.signal.flags.writeable = False
    return record
