"""What a validation or test pass has scored, gathered from all devices and judged by record."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mi_dl.batches.batch import Batch
from mi_dl.devices.cluster import from_every_device
from mi_dl.evaluation.cases import AnyCases, Cases, LabelCases
from mi_dl.evaluation.metrics import HEADLINE_METRICS, metrics_of
from mi_dl.evaluation.sample_size import small_test_notes
from mi_dl.evaluation.scores import group_means
from mi_dl.targets.infarction import CASCADE, MI, site_target
from mi_dl.targets.kinds import BINARY, UNKNOWN, Kind, is_scored
from mi_dl.targets.target import Target


@dataclass(frozen=True, eq=False)
class ScoredRecords:
    """One row a record. A loader that does not say whose its samples are gives no `patients`."""

    kind: Kind
    truth: np.ndarray
    probabilities: np.ndarray
    patients: np.ndarray | None

    @property
    def _classes(self) -> tuple[str, ...]:
        return tuple(f"class {number}" for number in range(self.probabilities.shape[1]))

    def _cases(self) -> AnyCases:
        """A record gets its likeliest class, or each class that is likelier than not."""
        truth, means, anyone = self.truth, self.probabilities, np.arange(len(self.truth))
        if self.kind.exclusive:
            return Cases(truth, means.argmax(axis=1), means, anyone, self.kind is BINARY)
        return LabelCases(truth, means >= 0.5, means, anyone)

    def metrics(self) -> dict[str, float | None]:
        if not len(self.truth) or not np.isfinite(self.probabilities).all():
            return dict.fromkeys(HEADLINE_METRICS)
        metrics = metrics_of(self._cases(), self._classes, intervals=False)
        return {name: metrics[name] for name in HEADLINE_METRICS}

    def counts(self) -> dict[str, float]:
        if self.patients is None:
            return {"samples": float(len(self.truth))}
        return {"patients": float(len(set(self.patients))), "records": float(len(self.truth))}

    def cautions(self, target: Target | None) -> list[str]:
        """Those of the command line. Without a `target`, two classes are taken for MI's."""
        notes, truth, patients = [], self.truth, self.patients
        if patients is None:
            patients = np.arange(len(truth))
            notes.append(
                "This loader does not say whose its samples are, so each counts as a patient, and "
                "nothing has checked that training did not see them."
            )
        if target is None or (target.kind, len(target.classes)) != (self.kind, len(self._classes)):
            target = MI if self.kind is BINARY else Target("these", self.kind, self._classes)
        truths = [(target, truth)]
        if target.name == CASCADE:
            truths = [(MI, np.minimum(truth, 1)), (site_target(target.classes[1:]), truth - 1)]
        return notes + small_test_notes(truths, patients)


class HeldOutScores:
    """Scores stay on their device until the pass ends, so that no step waits for it."""

    def __init__(self) -> None:
        self._batches: list[tuple[Tensor, ...]] = []

    def add(self, kind: Kind, batch: Any, shares: Tensor, scores: Tensor) -> None:
        self._kind = kind
        if not isinstance(batch, Batch):
            marks = torch.where(shares < 0, UNKNOWN, (shares >= 0.5).long())
            nobody = torch.full((len(shares),), UNKNOWN)
            truth = shares.argmax(dim=1) if kind.exclusive else marks
            self._batches.append((nobody, nobody, truth, scores))
        elif not batch.filler:
            self._batches.append((batch.records, batch.patients, batch.labels, scores))

    def take(self, world_size: int) -> ScoredRecords:
        """Every device must call this. Records that share their weight are not judged."""
        own = [[part.cpu().numpy() for part in batch] for batch in self._batches]
        self._batches = []
        batches = [batch for part in from_every_device(own, world_size) for batch in part]
        records, patients, truth, scores = map(np.concatenate, zip(*batches, strict=True))
        if (records == UNKNOWN).any():
            return ScoredRecords(self._kind, truth, scores, None)
        judged = is_scored(truth)
        _, first, record = np.unique(records[judged], return_index=True, return_inverse=True)
        means = group_means(scores[judged], record)
        return ScoredRecords(self._kind, truth[judged][first], means, patients[judged][first])
