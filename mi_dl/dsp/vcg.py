"""The vectorcardiogram estimated from the standard leads."""

import numpy as np

KORS_LEADS = ("I", "II", "V1", "V2", "V3", "V4", "V5", "V6")
# Kors et al. 1990; the rows are X, Y and Z.
KORS_MATRIX = np.array(
    [
        [0.38, -0.07, -0.13, 0.05, -0.01, 0.14, 0.06, 0.54],
        [-0.07, 0.93, 0.06, -0.02, -0.05, 0.06, -0.17, 0.13],
        [0.11, -0.23, -0.43, -0.06, -0.14, -0.20, -0.11, 0.31],
    ],
    dtype=np.float32,
)


def kors_transform(signal: np.ndarray) -> np.ndarray:
    """Map (..., 8, time), ordered as KORS_LEADS, to the Frank leads (..., 3, time)."""
    return KORS_MATRIX @ signal
