"""Copies of training controls with a simulated injury.

They have a cache of their own, apart from the samples that are calibrated on and scored.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mi_dl.batches.cache import Rows, cache_root, cached_rows
from mi_dl.batches.record_rows import Recipe
from mi_dl.config.settings import Config
from mi_dl.datasets.cohort import Entry
from mi_dl.datasets.injury import injured_copy
from mi_dl.targets.infarction import MI, findings_target
from mi_dl.targets.labels import labels_of

# There are up to this many times as many copies as an epoch takes, so that epochs differ.
_SPARE = 8

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Injuries:
    """`sources` holds, for each of `entries`, the index of the control that it was made from."""

    entries: tuple[Entry, ...]
    sources: np.ndarray
    rows: Rows


def choose_sources(entries: Sequence[Entry], training: np.ndarray, share: float) -> np.ndarray:
    """Controls at even steps through the `training` records.

    Paced ones are spared: with an injury added they look like other paced ECGs, which the model
    would then learn to flag.
    """
    controls = training[labels_of(MI, entries).truth[training] == 0]
    paced = labels_of(findings_target(["pacing"]), entries).truth[controls, 0] == 1
    controls = controls if paced.all() else controls[~paced]
    count = min(len(controls), int(np.ceil(_SPARE * share * len(training))))
    return controls[np.arange(count) * len(controls) // count]


def simulate_injuries(
    config: Config, controls: dict[int, tuple[Entry, str]], recipe: Recipe, device: str
) -> Injuries:
    """`controls` maps an index to the entry and its digest, which also seeds its injury."""
    leads, sites = config.preprocess.leads, config.data.site_names
    entries = [
        injured_copy(e, int(digest[:15], 16), leads, sites, config.preprocess.any_leads)
        for e, digest in controls.values()
    ]
    digests = [f"injured {digest}" for _, digest in controls.values()]
    rows = cached_rows(entries, digests, recipe, cache_root(config.data.cache), device)
    made = sum(not note.error for note in rows.notes)
    logger.info("Simulated an acute injury in copies of %d training controls.", made)
    return Injuries(tuple(entries), np.array(list(controls)), rows)
