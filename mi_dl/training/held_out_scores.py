"""What a validation or test pass has scored, gathered from all devices and judged by record."""

import numpy as np
from torch import Tensor

from mi_dl.batches.batch import NO_LABEL, Batch
from mi_dl.evaluation.metrics import classification_metrics
from mi_dl.evaluation.scores import group_means
from mi_dl.evaluation.summary import HEADLINE_METRICS
from mi_dl.training.cluster import from_every_device


class HeldOutScores:
    """Scores stay on their device until the pass ends, so that no step waits for it."""

    def __init__(self) -> None:
        self._batches: list[tuple[Tensor, ...]] = []

    def add(self, batch: Batch, logits: Tensor) -> None:
        self._batches.append((batch.records, batch.labels, logits.float().softmax(dim=-1)))

    def metrics(self, world_size: int) -> dict[str, float | None]:
        """A record is called by its likeliest class. Records with several sites are not judged."""
        own = [[part.cpu().numpy() for part in batch] for batch in self._batches]
        batches = [batch for part in from_every_device(own, world_size) for batch in part]
        records, labels, scores = (np.concatenate(parts) for parts in zip(*batches, strict=True))
        judged = labels != NO_LABEL
        if not judged.any() or not np.isfinite(scores).all():
            return dict.fromkeys(HEADLINE_METRICS)
        _, first, record = np.unique(records[judged], return_index=True, return_inverse=True)
        means = group_means(scores[judged], record)
        names = [str(index) for index in range(means.shape[1])]
        metrics = classification_metrics(labels[judged][first], means.argmax(axis=1), means, names)
        return {name: metrics[name] for name in HEADLINE_METRICS}
