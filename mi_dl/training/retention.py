"""Fine-tune without forgetting: where the new labels are too few, the starting model gives them."""

from dataclasses import replace

import numpy as np

from mi_dl.batches.auxiliary_heads import taught_classes
from mi_dl.batches.stage_data import StageData
from mi_dl.devices.cluster import Cluster
from mi_dl.evaluation.scores import group_means
from mi_dl.targets.kinds import MULTICLASS, MULTILABEL, UNKNOWN
from mi_dl.targets.target import Target
from mi_dl.training.fine_tuning import StartingPoint
from mi_dl.training.fold_model import SCORING_BATCH


def _as_shares(values: np.ndarray) -> np.ndarray:
    return values / np.maximum(values.sum(axis=1, keepdims=True), 1e-30)


def _with_shares_kept(data: StageData, shares: np.ndarray, answers: np.ndarray) -> np.ndarray:
    """A class that is not taught keeps the share that the starting network gives it."""
    taught = taught_classes(data.prepared, data.fold, data.stage.targets[-1])
    # A joint stage has the controls before them.
    among_them = np.arange(shares.shape[1]) >= shares.shape[1] - len(taught)
    taught = np.append(np.ones((~among_them).sum(), bool), taught)
    # The network learns the targets times the class weights, and its answers are of that kind.
    labels = _as_shares(shares * data.class_weights)
    as_labelled, kept = labels * taught, answers * ~taught
    of_untaught = (labels - as_labelled).sum(axis=1, keepdims=True)
    learned = of_untaught * _as_shares(answers * among_them) + (1 - of_untaught) * kept
    learned += as_labelled * (1 - kept.sum(axis=1, keepdims=True))
    return _as_shares(learned / data.class_weights)


def _with_answers(
    data: StageData, target: Target, marks: np.ndarray, answers: dict[str, np.ndarray]
) -> np.ndarray:
    """Of a multilabel target: for labels that are unknown, and for classes that are not taught."""
    marks, taught = marks.copy(), taught_classes(data.prepared, data.fold, target)
    for name, own, enough in zip(target.classes, marks.T, taught, strict=True):
        if name in answers:
            taken = (own == UNKNOWN) | ~enough
            own[taken] = answers[name][taken]
    return marks


def retaining(data: StageData, start: StartingPoint, cluster: Cluster) -> StageData:
    """`data`, with the starting model's answers where it needs any."""
    stage, target = data.stage, data.stage.target
    if (before := start.stages.get(stage.name)) is None:
        return data
    heads = {head.name: (head, place) for head, place in stage.heads.places()}
    kept_heads = [head for head in before.heads if head.name in heads]
    keeps_classes = start.has_head_of(stage) and target.kind in (MULTICLASS, MULTILABEL)
    if not kept_heads and (
        not keeps_classes or taught_classes(data.prepared, data.fold, stage.targets[-1]).all()
    ):
        return data
    teacher, rows = start.network(data.config, before, str(cluster.device)), data.rows.of_any_epoch
    inputs_of = data.prepared.inputs
    logits = cluster.map_batches(lambda own: teacher.logits(inputs_of(own)), rows, SCORING_BATCH)
    answered, entry = np.unique(data.prepared.records[rows], return_inverse=True)

    def answers_for(own: Target, scores: np.ndarray) -> np.ndarray:
        return group_means(own.kind.activate(scores), entry)

    shares, side = data.labels.shares.copy(), data.side.copy()
    for head in kept_heads:
        own, place = heads[head.name]
        answers = answers_for(head, before.scores(logits)[head.name]).T
        by_name = dict(zip(head.classes, answers, strict=True))
        side[answered, place] = _with_answers(data, own, side[answered, place], by_name)
    if keeps_classes:
        answers = answers_for(target, logits[:, : len(target.classes)])
        if target.kind is MULTILABEL:
            by_name = dict(zip(target.classes, answers.T, strict=True))
            shares[answered] = _with_answers(data, target, shares[answered], by_name)
        elif not taught_classes(data.prepared, data.fold, stage.targets[-1]).all():
            shares[answered] = _with_shares_kept(data, shares[answered], answers)
    return replace(data, labels=replace(data.labels, shares=shares), side=side)
