"""Which leads, and which parts of the beat, drove a prediction. Forward passes only.

The record's median beat is cut into cells, one for each lead and part. Starting from the training
controls' median beat, the cells are swapped in one by one, and each is credited with the change in
log-odds that it brings. The mean over several orders estimates its Shapley value. Unlike occlusion,
this still credits a lead when another one carries the same evidence, as limb leads always do.
"""

from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from mi_dl.dsp.baseline import isoelectric_points
from mi_dl.dsp.beats import BEAT_LENGTH, SAMPLES_BEFORE
from mi_dl.dsp.delineation import delineate
from mi_dl.errors import UsageError
from mi_dl.inference.bundle import Bundle

# "Q" is the start of the complex, whatever its sign, and "QRS" the rest of it.
PARTS = ("P", "Q", "QRS", "ST", "T")
_Q_MS, _ST_MS = 40, 100
# The QRS onset, J point and T peak of an ordinary beat, in ms from the R peak.
_USUAL_LANDMARKS = (-45, 50, 260)
# Cells fade into each other over this long, as a step would look like a wave to the model.
_FADE_MS = 12
# About how many forward passes to spend. A graph that iterates MVMD takes many times longer a pass.
_PASSES, _MVMD_PASSES = 480, 128
# A float32 probability resolves nothing nearer to 0 or 1.
_LEAST_PROBABILITY = 1e-6


@dataclass(frozen=True, eq=False)
class Attribution:
    """`values` (leads, parts) are log-odds, and sum to `log_odds - reference_log_odds`."""

    leads: tuple[str, ...]
    values: np.ndarray
    log_odds: float
    reference_log_odds: float

    @property
    def strongest_lead(self) -> str:
        """The lead that raised the log-odds most."""
        return self.leads[int(self.values.sum(axis=1).argmax())]


@dataclass(frozen=True, eq=False)
class Explanation:
    """A model's view of one beat.

    Attributes:
        beat, reference: (leads, 651) as the model takes them, on one isoelectric level.
        edges: the sample at which each of PARTS begins, and the end of the last.
        delineated: false when the beat's waves were not found and `edges` are the usual ones.
        attributions: by target and class, of that class against the others or its absence.
    """

    beat: np.ndarray
    reference: np.ndarray
    edges: tuple[int, ...]
    delineated: bool
    attributions: dict[str, dict[str, Attribution]]


def can_explain(bundle: Bundle) -> bool:
    """Handcrafted features may rest on many beats or on fiducial points that a mixed beat lacks."""
    return bundle.description.input == "beats"


def _part_edges(beat: np.ndarray) -> tuple[tuple[int, ...], bool]:
    (waves,) = delineate(beat, np.array([SAMPLES_BEFORE]))
    if waves is None:
        onset, j_point, t_peak = (SAMPLES_BEFORE + ms for ms in _USUAL_LANDMARKS)
    else:
        onset, j_point, t_peak = waves.qrs_onset, waves.j_point, waves.t_peak
    q_end = onset + min(_Q_MS, (j_point - onset) // 2)
    st_end = j_point + min(_ST_MS, (t_peak - j_point) // 2)
    return (0, onset, q_end, j_point, st_end, BEAT_LENGTH), waves is not None


def _part_weights(edges: tuple[int, ...]) -> np.ndarray:
    """(parts, 651), which sum to 1 at every sample."""
    since_edge = np.arange(BEAT_LENGTH) - np.array(edges[1:-1])[:, None]
    begun = np.clip(0.5 + since_edge / _FADE_MS, 0, 1)
    return -np.diff(begun, axis=0, prepend=1, append=0).astype(np.float32)


def _log_odds(bundle: Bundle, beats: np.ndarray, covariates: Any) -> np.ndarray:
    """(beats, the columns of each target in turn)."""
    scores, odds = bundle.score(beats, covariates), []
    for target in bundle.description.targets:
        own = scores[target.name]
        if target.has_thresholds:
            own = own.clip(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
            odds.append(own / (1 - own))
        else:
            # Summed rather than taken from 1, which would round to 0 for a sure class.
            others = own @ (1 - np.eye(own.shape[1]))
            odds.append(own.clip(min=1e-30) / others.clip(min=1e-30))
    return np.log(np.hstack(odds))


def explain(bundle: Bundle, beat: np.ndarray, covariates: Any = np.nan) -> Explanation:
    """Explain a preprocessed (leads, 651) beat, such as `Prepared.median_beat()`. Repeatable.

    The record's `covariates` stay as they are throughout.
    """
    description = bundle.description
    leads = description.preprocessing.leads
    if not can_explain(bundle):
        taken = "whole strips" if description.input == "strips" else "handcrafted features"
        raise UsageError(f"{description.method} takes {taken}, which cannot be explained.")
    if beat.shape != (len(leads), BEAT_LENGTH):
        raise UsageError(f"The beat must be ({len(leads)}, {BEAT_LENGTH}), not {beat.shape}.")
    # A missing lead stays zero, in the controls' beat too, and has no share in the prediction.
    used = np.any(beat, axis=1) | (not description.preprocessing.any_leads)
    leads, beat = tuple(compress(leads, used)), beat[used]

    def log_odds(beats: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(beats), len(used), BEAT_LENGTH), np.float32)
        whole[:, used] = beats
        return _log_odds(bundle, whole, covariates)

    edges, delineated = _part_edges(beat)
    # Otherwise a mere offset between the two beats would pass for an ST shift.
    level = isoelectric_points(beat - bundle.reference_beat[used], np.array([edges[1]]))[1]
    reference = (bundle.reference_beat[used] + level).astype(np.float32)
    weights, cells = _part_weights(edges), len(leads) * len(PARTS)

    passes = _MVMD_PASSES if description.features["name"] == "mvmd" else _PASSES
    rng = np.random.default_rng(0)
    turns = [rng.permutation(cells) for _ in range(max(1, passes // (2 * cells)))]
    # With each order goes its reverse, which makes the estimate exact for effects of pairs.
    turns += [cells - 1 - turn for turn in turns]

    start, end = log_odds(np.stack([reference, beat]))
    values = np.zeros((cells, len(start)))
    for turn in turns:
        swapped = (turn < np.arange(1, cells)[:, None]).reshape(-1, len(leads), len(PARTS))
        between = log_odds(reference + (swapped @ weights) * (beat - reference))
        values += np.diff(np.vstack([start, between, end]), axis=0)[turn] / len(turns)

    each = (
        Attribution(leads, column.reshape(len(leads), -1), float(after), float(before))
        for column, after, before in zip(values.T, end, start, strict=True)
    )
    by_target = {
        one.name: {name: next(each) for name in one.columns} for one in description.targets
    }
    return Explanation(beat, reference, edges, delineated, by_target)
