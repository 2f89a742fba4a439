"""What a validation or test pass has scored, gathered from all devices and judged by record."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mi_dl.batches.batch import NO_LABEL, Batch
from mi_dl.devices.cluster import from_every_device
from mi_dl.evaluation.metrics import classification_metrics
from mi_dl.evaluation.sample_size import few_patients_notes, rare_site_notes
from mi_dl.evaluation.scores import group_means
from mi_dl.evaluation.summary import CONTROL, HEADLINE_METRICS

_UNKNOWN = -1


@dataclass(frozen=True, eq=False)
class ScoredRecords:
    """One row a record. A loader that does not say whose its samples are gives no `patients`."""

    labels: np.ndarray
    probabilities: np.ndarray
    patients: np.ndarray | None

    def metrics(self) -> dict[str, float | None]:
        """A record is called by its likeliest class."""
        means = self.probabilities
        if not len(means) or not np.isfinite(means).all():
            return dict.fromkeys(HEADLINE_METRICS)
        names = [str(index) for index in range(means.shape[1])]
        metrics = classification_metrics(self.labels, means.argmax(axis=1), means, names)
        return {name: metrics[name] for name in HEADLINE_METRICS}

    def counts(self) -> dict[str, float]:
        if self.patients is None:
            return {"samples": float(len(self.labels))}
        return {"patients": float(len(set(self.patients))), "records": float(len(self.labels))}

    def cautions(self, classes: Sequence[str] | None) -> list[str]:
        """Those of the command line. Without `classes`, the first of two is the controls."""
        notes, patients = [], self.patients
        if patients is None:
            patients = np.arange(len(self.labels))
            notes.append(
                "This loader does not say whose its samples are, so each counts as a patient, and "
                "nothing has checked that training did not see them."
            )
        width = self.probabilities.shape[1]
        if classes is None or len(classes) != width:
            classes = [CONTROL, "MI"] if width == 2 else [f"class {n}" for n in range(width)]
        counts = {name: len(set(patients[self.labels == n])) for n, name in enumerate(classes)}
        if CONTROL not in counts:
            return notes + rare_site_notes(counts)
        controls = counts.pop(CONTROL)
        few = few_patients_notes(len(set(patients[self.labels > 0])), controls)
        return notes + (few or rare_site_notes(counts))


class HeldOutScores:
    """Scores stay on their device until the pass ends, so that no step waits for it."""

    def __init__(self) -> None:
        self._batches: list[tuple[Tensor, ...]] = []

    def add(self, batch: Any, targets: Tensor, logits: Tensor) -> None:
        """`targets` are probabilities."""
        scores = logits.float().softmax(dim=-1)
        if not isinstance(batch, Batch):
            labels = targets.argmax(dim=1)
            unknown = torch.full_like(labels, _UNKNOWN)
            self._batches.append((unknown, unknown, labels, scores))
        elif not batch.filler:
            self._batches.append((batch.records, batch.patients, batch.labels, scores))

    def take(self, world_size: int) -> ScoredRecords:
        """Every device must call this. Records with several sites are not judged."""
        own = [[part.cpu().numpy() for part in batch] for batch in self._batches]
        self._batches = []
        batches = [batch for part in from_every_device(own, world_size) for batch in part]
        records, patients, labels, scores = map(np.concatenate, zip(*batches, strict=True))
        if (records == _UNKNOWN).any():
            return ScoredRecords(labels, scores, None)
        judged = labels != NO_LABEL
        _, first, record = np.unique(records[judged], return_index=True, return_inverse=True)
        means = group_means(scores[judged], record)
        return ScoredRecords(labels[judged][first], means, patients[judged][first])
