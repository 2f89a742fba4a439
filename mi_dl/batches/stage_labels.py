"""What a stage learns from the labels of each entry."""

from dataclasses import replace

import numpy as np

from mi_dl.batches.prepared_cohort import PreparedCohort
from mi_dl.config.settings import Config
from mi_dl.features.base import FeatureSet
from mi_dl.targets.infarction import MI
from mi_dl.targets.kinds import Labels, is_scored
from mi_dl.targets.stages import Heads
from mi_dl.targets.target import Target


def _softened(prepared: PreparedCohort, labels: Labels, strength: float) -> Labels:
    """An MI that its reader was unsure of is learned as partly none."""
    sure = [entry.diagnosis.likelihood if entry.diagnosis else 1 for entry in prepared.entries]
    doubt = (1 - np.array(sure)).astype(np.float32)
    mi = labels.shares[:, 1] * (1 - strength * doubt)
    return replace(labels, shares=np.column_stack([1 - mi, mi]) * labels.known[:, None])


def learned_labels(config: Config, prepared: PreparedCohort, target: Target) -> Labels:
    if not target.classes:
        none = np.empty((len(prepared.entries), 0), np.float32)
        return Labels(none, none, np.zeros(len(none), bool))
    labels = prepared.labels(target)
    if target == MI:
        return _softened(prepared, labels, config.trainer.soft_labels)
    # Selection and the classical classifiers can take only one class a sample.
    if config.trainer.multi_site and not isinstance(config.features, FeatureSet):
        return labels
    known = is_scored(labels.truth)
    shares = labels.shares * known[:, None] if target.kind.exclusive else labels.shares
    return Labels(shares, labels.truth, known)


def side_labels(prepared: PreparedCohort, heads: Heads) -> np.ndarray:
    """(entries, logits of the heads)."""
    none = np.empty((len(prepared.entries), 0), np.float32)
    return np.hstack([none, *(prepared.labels(head).shares for head in heads)])
