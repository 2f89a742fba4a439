"""Fine-tune without forgetting: where the new labels are too few, the starting model gives them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, softmax

from mi_dl.batches.prepared_cohort import PreparedCohort
from mi_dl.batches.splits import TRAIN
from mi_dl.batches.targets import MIN_EXAMPLES, class_names, stage_targets
from mi_dl.batches.task import Task
from mi_dl.datasets.findings import MIMICS, UNKNOWN, WALLS, finding_labels
from mi_dl.devices.cluster import Cluster
from mi_dl.evaluation.scores import group_means
from mi_dl.training.fine_tuning import StartingPoint
from mi_dl.training.fold_model import SCORING_BATCH


def taught_sites(prepared: PreparedCohort, fold: int) -> np.ndarray:
    """(sites,) booleans. One site alone has nothing to be told from."""
    counts = stage_targets(prepared.entries_of(fold, TRAIN), "localization", prepared.sites)
    enough = counts.sum(axis=0) >= MIN_EXAMPLES
    return enough & (enough.sum() > 1)


@dataclass(frozen=True, eq=False)
class RetainingTask(Task):
    """`labelled` is the same task with the cohort's labels alone.

    Attributes:
        answered: the entries that are trained on.
        classes, answers: the starting network's probabilities for them, of its classes and of
            each of its findings, by name. `classes` is None where nothing is taken from it.
    """

    labelled: Task
    answered: np.ndarray
    classes: np.ndarray | None
    answers: dict[str, np.ndarray]

    @cached_property
    def finding_names(self) -> list[str]:
        known = {*self.labelled.finding_names, *self.answers}
        return [name for name in (*WALLS, *MIMICS) if name in known]

    @cached_property
    def findings(self) -> np.ndarray:
        labels = finding_labels(self.entries, self.finding_names)
        for name, answers in self.answers.items():
            own = labels[:, self.finding_names.index(name)]
            taken = (own[self.answered] == UNKNOWN) | (name not in self.labelled.finding_names)
            own[self.answered[taken]] = answers[taken]
        return labels

    @cached_property
    def class_weights(self) -> np.ndarray:
        return self.labelled.class_weights

    @cached_property
    def targets(self) -> np.ndarray:
        """A site that is not taught keeps the share that the starting network gives it."""
        targets = self.labelled.targets.copy()
        if self.classes is None:
            return targets
        taught = taught_sites(self.prepared, self.fold)
        taught = np.append(np.ones(targets.shape[1] - len(taught), bool), taught)
        # The network learns the targets times the class weights, and its answers are of that kind.
        labels = _as_shares(targets[self.answered] * self.class_weights)
        as_labelled = labels * taught
        kept = self.classes * ~taught
        infarcts = np.arange(len(taught)) >= len(taught) - len(self.prepared.sites)
        of_untaught = (labels - as_labelled).sum(axis=1, keepdims=True)
        learned = of_untaught * _as_shares(self.classes * infarcts) + (1 - of_untaught) * kept
        learned += as_labelled * (1 - kept.sum(axis=1, keepdims=True))
        targets[self.answered] = _as_shares(learned / self.class_weights)
        return targets


def _as_shares(values: np.ndarray) -> np.ndarray:
    return values / np.maximum(values.sum(axis=1, keepdims=True), 1e-30)


def retaining(task: Task, start: StartingPoint, cluster: Cluster) -> Task:
    """`task`, with the starting model's answers where it needs any."""
    learns_findings = task.config.trainer.finding_task and task.stage != "localization"
    findings = start.findings if learns_findings else ()
    same_sites = start.sites == task.prepared.sites
    sites = task.stage != "detection" and same_sites
    sites = sites and not taught_sites(task.prepared, task.fold).all()
    if not (findings or sites):
        return task
    teacher = start.network(task.config, task.stage, str(cluster.device))
    rows = task.rows_of_any_epoch
    logits = cluster.map_batches(lambda own: teacher.logits(task.inputs(own)), rows, SCORING_BATCH)
    answered, entry = np.unique(task.records[rows], return_inverse=True)
    classes, side = np.split(logits, [len(class_names(task.stage, start.sites))], axis=1)
    return RetainingTask(
        task.config,
        task.prepared,
        task.fold,
        task.stage,
        task,
        answered,
        group_means(softmax(classes, axis=1), entry) if sites else None,
        dict(zip(findings, group_means(expit(side), entry).T, strict=False)),
    )
