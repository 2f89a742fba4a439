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
# X points left, Y down and Z back. Dower's lead vectors for I, II and V1-V6.
DOWER_MATRIX = np.array(
    [
        [0.632, -0.235, 0.059],
        [0.235, 1.066, -0.132],
        [-0.515, 0.157, -0.917],
        [0.044, 0.164, -1.387],
        [0.882, 0.098, -1.277],
        [1.213, 0.127, -0.601],
        [1.125, 0.127, -0.086],
        [0.831, 0.076, 0.230],
    ]
)


def kors_transform(signal: np.ndarray) -> np.ndarray:
    """Map (..., 8, time), ordered as KORS_LEADS, to the Frank leads (..., 3, time)."""
    return KORS_MATRIX @ signal
