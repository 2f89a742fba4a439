"""A small network that tells from the median beat how the leads were wired, and its usual size.

It sees the beat's shape and never its size, so the two answers are independent.
`python benchmarks/train_beat_network.py DATA` rebuilds its weights.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations
from pathlib import Path

import numpy as np

from mi_dl.dsp.arrays import padded
from mi_dl.dsp.beats import median
from mi_dl.dsp.filters import Spectrum
from mi_dl.dsp.vcg import KORS_LEADS

WEIGHTS = Path(__file__).with_suffix(".npy")
LEADS = KORS_LEADS
RIGHT, NEGATED = "right", "negated"
ARMS, LEFT_ARM_AND_LEG, RIGHT_ARM_AND_LEG = "arms", "left arm and leg", "right arm and leg"
CHEST_REVERSED = "V1 to V6"
CHEST_PAIRS = {f"{a} and {b}": (a, b) for a, b in combinations(LEADS[2:], 2)}
WIRINGS = (RIGHT, NEGATED, ARMS, LEFT_ARM_AND_LEG, RIGHT_ARM_AND_LEG, CHEST_REVERSED, *CHEST_PAIRS)

# Beats are cut at FS, and the network takes every second sample: from 300 ms before R to 410 after.
FS = 200.0
OFFSETS = np.arange(-60, 84, 2)
CONVOLUTIONS, KERNEL = 3, 5
_BAND_HZ = (0.5, 35.0)
_SECONDS = 12


@dataclass(frozen=True)
class Opinion:
    """What the network makes of a beat.

    Attributes:
        wiring: one of WIRINGS; RIGHT unless another is likelier by more than its threshold.
        log_gain: the logarithm of the beat's size over the size that is usual for its shape.
        spread: the standard deviation of `log_gain` among true ECGs of this shape.
    """

    wiring: str
    log_gain: float
    spread: float


def typical_beat(
    spectrum: Spectrum, peaks: np.ndarray, offsets: np.ndarray = OFFSETS
) -> np.ndarray:
    """(leads, offsets): the median of the beats in the first seconds that have any."""
    fs = spectrum.fs
    first = max(0, int(peaks[0] - fs))
    (part,) = spectrum.part(slice(None), first, first + round(_SECONDS * fs)).filtered(
        FS, [_BAND_HZ]
    )
    centres = np.rint((peaks - first) * FS / fs).astype(int)
    spans = centres[centres < part.shape[1], None] + offsets
    return median(part.take(spans, axis=1, mode="clip"), axis=1)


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


def possible_wirings(present: np.ndarray) -> np.ndarray:
    """Which WIRINGS can be told from the right one, for (..., LEADS) booleans."""
    has = {lead: present[..., row] for row, lead in enumerate(LEADS)}
    limbs, chest = has["I"] & has["II"], present[..., 2:]
    always = np.ones_like(limbs)
    possible = {
        RIGHT: always,
        NEGATED: always,
        ARMS: limbs | (has["I"] & chest.any(axis=-1)),
        LEFT_ARM_AND_LEG: limbs,
        RIGHT_ARM_AND_LEG: limbs | (has["II"] & chest.any(axis=-1)),
        CHEST_REVERSED: chest.all(axis=-1),
        **{name: has[a] & has[b] for name, (a, b) in CHEST_PAIRS.items()},
    }
    return np.stack([possible[wiring] for wiring in WIRINGS], axis=-1)


@cache
def _weights() -> dict[str, np.ndarray]:
    stored = np.load(WEIGHTS, allow_pickle=False)
    return {name: stored[name].astype(np.float32) for name in stored.dtype.names}


@cache
def _windows(length: int) -> np.ndarray:
    return np.arange(0, length, 2)[:, None] + np.arange(KERNEL)


@cache
def _possible(leads: tuple[str, ...]) -> np.ndarray:
    return possible_wirings(np.isin(LEADS, leads))


def run_network(weights: dict[str, np.ndarray], shape: np.ndarray) -> np.ndarray:
    """A logit for each of WIRINGS, then the usual log size and the logarithm of its spread."""
    values = shape.T
    for layer in range(CONVOLUTIONS):
        windows = padded(values.T, KERNEL // 2, KERNEL // 2).T.take(_windows(len(values)), axis=0)
        values = windows.reshape(len(windows), -1) @ weights[f"weight{layer}"]
        values = np.maximum(values + weights[f"bias{layer}"], 0)
    hidden = np.maximum(values.ravel() @ weights["hidden_weight"] + weights["hidden_bias"], 0)
    return hidden @ weights["output_weight"] + weights["output_bias"]


def judge_beat(own: np.ndarray, leads: tuple[str, ...]) -> Opinion:
    """`own` is the `typical_beat` of these of LEADS."""
    weights, beat = _weights(), np.zeros((1, len(LEADS), len(OFFSETS)), np.float32)
    beat[0, [*map(LEADS.index, leads)]] = own
    shapes, sizes = shapes_and_sizes(beat)
    outputs = run_network(weights, shapes[0])
    odds = np.where(_possible(leads), outputs[:-2] - outputs[0], -np.inf)
    best = int(odds.argmax())
    wiring = WIRINGS[best] if odds[best] > weights["thresholds"][best] else RIGHT
    return Opinion(wiring, float(sizes[0] - outputs[-2]), float(np.exp(outputs[-1])))
