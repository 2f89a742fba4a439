"""A small network that tells from the typical beat how the leads were wired, and its usual size.

It sees the beat's shape and never its size, so the two answers are independent.
`python benchmarks/train_beat_network.py DATA` rebuilds its weights.
"""

from functools import cache
from itertools import combinations
from pathlib import Path

import numpy as np

from mi_dl.dsp.arrays import padded
from mi_dl.dsp.beats import BEAT_FS, TYPICAL_BAND, median
from mi_dl.dsp.filters import Spectrum
from mi_dl.dsp.vcg import KORS_LEADS
from mi_dl.quality.findings import Notice

WEIGHTS = Path(__file__).with_suffix(".npy")
LEADS = KORS_LEADS
CHEST_PAIRS = tuple(combinations(LEADS[2:], 2))
_SWAPS = Notice.ARMS, Notice.LEFT_ARM_AND_LEG, Notice.RIGHT_ARM_AND_LEG, Notice.CHEST_REVERSED
# None is the right wiring.
WIRINGS = (None, Notice.POLARITY, *_SWAPS, *CHEST_PAIRS)
# In ms from the R peak, which is rounded to a step.
STEP_MS = 5
OFFSETS = np.arange(-300, 420, 10)
CONVOLUTIONS, KERNEL = 3, 5
_SECONDS = 12


def typical_beat(
    spectrum: Spectrum, peaks: np.ndarray, weights: np.ndarray, offsets: np.ndarray = OFFSETS
) -> np.ndarray:
    """(LEADS, offsets) by (LEADS, rows) `weights`: the median of the first seconds with beats."""
    fs = spectrum.fs
    if spectrum.signal.shape[1] > (length := round(_SECONDS * fs)):
        first = max(0, int(peaks[0] - fs))
        spectrum, peaks = Spectrum(spectrum.signal[:, first : first + length], fs), peaks - first
    (signal,) = spectrum.filtered(BEAT_FS, [TYPICAL_BAND])
    centres = STEP_MS * np.rint(peaks * BEAT_FS / STEP_MS / fs).astype(int)
    spans = offsets[:, None] + centres[centres < signal.shape[1]]
    beats = weights @ signal.take(spans.ravel(), axis=1, mode="clip")
    return median(beats.reshape(-1, *spans.shape))


def shapes_and_sizes(beats: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inputs for (n, LEADS, OFFSETS) with zeros for absent leads, and each beat's log size.

    Beside each lead goes a compressed copy, in which the small P wave counts.
    """
    ranges = beats.max(axis=2) - beats.min(axis=2)
    # Small leads weigh more than in a plain mean, and a flat one cannot pull the size to zero.
    sizes = np.square(np.sqrt(ranges).sum(axis=1) / beats.any(axis=2).sum(axis=1)) + 1e-9
    scaled, third = beats / sizes[:, None, None].astype(np.float32), len(OFFSETS) // 3
    mean = scaled.sum(axis=2, keepdims=True) / len(OFFSETS)
    level = scaled[:, :, :third].sum(axis=2, keepdims=True) / third
    shapes = np.concatenate([4 * (scaled - mean), np.tanh(12 * (scaled - level))], axis=1)
    return shapes.astype(np.float32, copy=False), np.log(sizes)


@cache
def possible_wirings(leads: tuple[str, ...]) -> np.ndarray:
    """Which WIRINGS can be told from the right one by these of LEADS."""
    one, two, *chest = (lead in leads for lead in LEADS)
    swaps = one and (two or any(chest)), one and two, two and (one or any(chest)), all(chest)
    return np.array([True, True, *swaps, *map(all, combinations(chest, 2))])


@cache
def stored_weights() -> dict[str, np.ndarray]:
    """With `thresholds`: by how much each of WIRINGS must be likelier than the right one."""
    stored = np.load(WEIGHTS, allow_pickle=False)
    return {name: stored[name].astype(np.float32) for name in stored.dtype.names}


@cache
def _windows(length: int) -> np.ndarray:
    return np.arange(0, length, 2)[:, None] + np.arange(KERNEL)


def run_network(weights: dict[str, np.ndarray], shape: np.ndarray) -> np.ndarray:
    """A logit for each of WIRINGS, then the usual log size and the logarithm of its spread."""
    values = shape.T
    for layer in range(CONVOLUTIONS):
        windows = padded(values.T, KERNEL // 2, KERNEL // 2).T.take(_windows(len(values)), axis=0)
        values = windows.reshape(len(windows), -1) @ weights[f"weight{layer}"]
        values = np.maximum(values + weights[f"bias{layer}"], 0)
    hidden = np.maximum(values.ravel() @ weights["hidden_weight"] + weights["hidden_bias"], 0)
    return hidden @ weights["output_weight"] + weights["output_bias"]
