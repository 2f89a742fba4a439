"""Tables of single beats, cut out and scaled to train a network, which are no recordings."""

import numpy as np

from mi_dl.errors import RecordError

# So many rows are enough to tell.
PROBED_BEATS = 32
_FEWEST_SAMPLES = 50
_LONGEST_SECONDS = 2
_USUAL_FS = 250
# At each end of a row, so many columns may hold its number or its class.
_LABEL_COLUMNS = 2


def may_be_one_beat(samples: int, fs: float | None) -> bool:
    return _FEWEST_SAMPLES <= samples <= _LONGEST_SECONDS * (fs or _USUAL_FS)


def refuse_scaled_beats(rows: np.ndarray) -> None:
    """`rows` are some rows of a table or matrix, with NaN where a cell holds no number."""
    is_label = ~(np.abs(rows - np.rint(rows)) > 0).any(axis=0)
    is_label[_LABEL_COLUMNS:-_LABEL_COLUMNS] = False
    scales = [_scale(row[np.isfinite(row)], len(rows) > 3) for row in rows[:, ~is_label]]
    scale = max(scales, key=scales.count)
    if scale and scales.count(scale) > len(scales) / 2:
        raise RecordError(
            f"this is a table of single beats, one a row, scaled {scale}. Scaling has removed "
            "their voltages, which --units cannot bring back. Use the recordings that the beats "
            "were cut from."
        )


def _scale(row: np.ndarray, is_one_of_many: bool) -> str | None:
    """How a waveform has been scaled, or None if it is none or may be in a unit of voltage."""
    if len(row) < _FEWEST_SAMPLES // 2 or np.array_equal(row, np.rint(row)):
        return None
    # In a row of features or probabilities, neighbours are unrelated.
    centred = row - row.mean()
    if centred[1:] @ centred[:-1] <= 0.3 * (centred @ centred):
        return None
    low, high = row.min(), row.max()
    # Beats cut from a strip that was scaled whole need not reach 0 or 1. But a few leads in mV
    # may lie in that range by chance, so they must fill it, or be padded with zeros.
    is_plain = low == 0 and (high == 1 or not row[-3:].any())
    if 0 <= low < 0.05 and 0.25 < high <= 1 and (is_one_of_many or is_plain):
        return "from 0 to 1"
    if np.allclose([low, high], [-1, 1], atol=1e-4):
        return "from -1 to 1"
    if np.allclose([row.mean(), row.std()], [0, 1], atol=0.01):
        return "to a standard deviation of 1"
    return None
